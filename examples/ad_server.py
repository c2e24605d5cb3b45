"""Stands in for an ad server that knows nothing of stream-matcher. It sends some requests twice.

python examples/ad_server.py localhost:9092 ad-requests
"""

import asyncio
import json
import random
import sys
import time
import uuid

from aiokafka import AIOKafkaProducer

REQUESTS = 200
RETRY_EVERY = 10


def ad_request() -> dict:
    return {
        "request_id": uuid.uuid4().hex,
        "ts": int(time.time() * 1000),
        "site": {"name": "news"},
        "imp": [{"section": random.choice(["front", "sports", "travel"])}],
        "device": {"kind": random.choice(["mobile", "desktop"])},
    }


async def serve(broker: str, topic: str) -> None:
    async with AIOKafkaProducer(bootstrap_servers=broker) as producer:
        for number in range(REQUESTS):
            value, user = json.dumps(ad_request()).encode(), b"user-%d" % random.randrange(50)
            await producer.send_and_wait(topic, value, key=user)
            if number % RETRY_EVERY == 0:
                await producer.send_and_wait(topic, value, key=user)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    asyncio.run(serve(*sys.argv[1:]))
