"""Send live impressions, drawn from a market's own forecast, until it is stopped.

python examples/traffic.py examples/news --broker localhost:9092
"""

import asyncio
import json
import signal
import time
import uuid
from contextlib import suppress

import click
import numpy as np
from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError

from stream_matcher import InputError, Market
from stream_matcher.times.windows import window

TICK_S = 0.1
NUMBERED_PERIOD_MS = 60_000  # for a market that has no period length


def draw(market: Market, start_s: float, end_s: float, volume: float, rng: np.random.Generator):
    """The impressions between two moments, each type as a Poisson stream."""
    now_ms = int(end_s * 1000)
    length_ms = market.settings.period_ms or NUMBERED_PERIOD_MS
    first_ms, last_ms = window(now_ms, length_ms, market.settings.timezone)
    share = (end_s - start_s) * 1000 / (last_ms - first_ms)
    if slices := len(market.profile):
        share *= slices * market.profile[slices * (now_ms - first_ms) // (last_ms - first_ms)]
    counts = rng.poisson(market.rate * share * volume)
    for index in rng.permutation(np.repeat(np.arange(len(counts)), counts)):
        impression = {"id": uuid.uuid4().hex, "market": market.name, "type": market.types[index]}
        if not market.settings.period_ms:
            impression["period"] = first_ms // length_ms
        yield impression


async def send(market: Market, broker: str, topic: str, volume: float, seconds: float) -> None:
    rng = np.random.default_rng()
    async with AIOKafkaProducer(bootstrap_servers=broker, enable_idempotence=True) as producer:
        began_s = sent_to_s = time.time()
        while sent_to_s - began_s < seconds:
            await asyncio.sleep(TICK_S)
            start_s, sent_to_s = sent_to_s, time.time()
            for impression in draw(market, start_s, sent_to_s, volume, rng):
                await producer.send(topic, json.dumps(impression).encode())


@click.command(help=__doc__)
@click.argument("market")
@click.option("--broker", required=True, envvar="STREAM_MATCHER_BROKER", metavar="HOST:PORT")
@click.option("--prefix", default="", envvar="STREAM_MATCHER_PREFIX", help="The workers' prefix.")
@click.option("--volume", type=click.FloatRange(0), default=1.0, help="Times the forecast.")
@click.option("--seconds", default=float("inf"), help="Stop after this long.")
def main(market: str, broker: str, prefix: str, volume: float, seconds: float) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            asyncio.run(send(Market.read(market), broker, f"{prefix}impressions", volume, seconds))
    except (InputError, KafkaError) as error:
        raise click.ClickException(str(error)) from None


if __name__ == "__main__":
    main()
