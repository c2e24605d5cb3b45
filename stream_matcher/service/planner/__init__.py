"""The planner that watches a live market: what it learns there, and the job that keeps at it."""
