"""A shard: it decides the impressions of its markets, in one transaction for each batch."""
