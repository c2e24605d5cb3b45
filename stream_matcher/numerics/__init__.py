"""Compiled building blocks that know nothing of markets: arrays, prefetching and flows."""
