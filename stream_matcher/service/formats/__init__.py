"""What the service's records hold: those of its own topics, and the encodings of events."""
