"""The worker against its peers, on one broker in one run.

docs/reference/performance.md has the method.
"""
