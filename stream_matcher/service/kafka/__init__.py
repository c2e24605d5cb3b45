"""Batch-level Kafka access. All use of aiokafka's internals is in this package.

aiokafka's consumer and producer make Python objects for each record and retry inside, with fixed
pauses. Here its connections, protocol classes and record codecs are used directly. Nothing is
retried that could be applied twice: a caller drops the `Cluster` and starts from what is committed.
"""

import logging


def quiet_kafka_library() -> None:
    """Keep libraries from logging what the service reports itself."""
    # It logs every retry of a failure that we report once.
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    # It also leaves a broken connection's error in a future that nothing awaits.
    logging.getLogger("asyncio").addFilter(
        lambda record: not record.getMessage().startswith("Future exception was never retrieved")
    )
