"""From a fractional solution to whole edges between unit copies."""
