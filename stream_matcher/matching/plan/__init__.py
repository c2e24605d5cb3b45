"""A plan: what the planner hands to the online phase, and the bytes that store it."""
