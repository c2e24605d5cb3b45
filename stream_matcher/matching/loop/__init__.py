"""The compiled decision loop, and the engine that runs it on a batch of impressions."""
