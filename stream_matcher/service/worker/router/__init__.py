"""The router: it moves each input record to the shard that holds its market."""
