"""All that touches Kafka: the worker, and what commands do to a cluster."""
