"""Keeps libraries from logging what the service reports itself."""

import logging


def quiet_kafka_library() -> None:
    # It logs every retry of a failure that we report once.
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    # It also leaves a broken connection's error in a future that nothing awaits.
    logging.getLogger("asyncio").addFilter(
        lambda record: not record.getMessage().startswith("Future exception was never retrieved")
    )
