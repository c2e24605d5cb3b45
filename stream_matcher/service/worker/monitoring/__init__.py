"""What a worker reports about itself: its probes and its Prometheus metrics."""
