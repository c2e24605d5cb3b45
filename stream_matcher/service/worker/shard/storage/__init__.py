"""A shard's state in Kafka: the changelog, and its recovery."""
