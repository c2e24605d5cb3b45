"""A worker: its router, its shards, and what it reports about itself."""
