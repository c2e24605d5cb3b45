"""Real Apache Kafka as a child process, with no Docker, Java or Maven to install."""

from stream_matcher.local.broker import Broker, LocalCluster, free_port

__all__ = ["Broker", "LocalCluster", "free_port"]
