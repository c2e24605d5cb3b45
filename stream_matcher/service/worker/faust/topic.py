"""A Faust topic whose events are whole batches, which the worker reads and hands in."""

import time
from collections.abc import Mapping
from typing import Any

import faust
from faust.types import Message

from stream_matcher.service.worker.batch import Batch


class BatchTopic(faust.Topic):
    def get_topic_name(self) -> str:
        """Faust's own refuses a subscription to several topics, so `faust agents` would fail."""
        return ", ".join(self.topics)

    def __aiter__(self) -> Any:
        """Unlike Faust's own, this does not subscribe Faust's consumer to the topic."""
        return self if self.is_iterator else self.clone(is_iterator=True)

    def _clone_args(self) -> Mapping[str, Any]:
        """An agent reads a clone, which must share the queue that `feed` fills."""
        return {**super()._clone_args(), "queue": self.queue}

    async def feed(self, batch: Batch) -> None:
        """Hand a batch to the topic's agent, and wait for it. Raises what the agent raised."""
        message = Message(
            topic=batch.partition.topic,
            partition=batch.partition.partition,
            offset=batch.offset,
            timestamp=time.time(),
            timestamp_type=1,
            headers=None,
            key=None,
            value=None,
            checksum=None,
            generation_id=self.app.consumer_generation_id,
        )
        self.app.sensors.on_message_in(message.tp, message.offset, message)
        try:
            await self.queue.put(self._create_event(None, batch, None, message))
            await batch.wait()
        finally:
            self.app.sensors.on_message_out(message.tp, message.offset, message)
