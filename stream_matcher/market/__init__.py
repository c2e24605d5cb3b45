"""The model, with no I/O: a market, its limits and targeting, impressions and decisions."""
