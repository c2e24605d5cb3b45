"""Options that are read from the command line, or from the `STREAM_MATCHER_*` variables."""
