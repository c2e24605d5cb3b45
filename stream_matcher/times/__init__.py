"""Times, as whole milliseconds since the epoch: how they are written, and cut into periods."""
