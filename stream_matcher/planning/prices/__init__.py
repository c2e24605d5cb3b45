"""The two ways in which the policy `price` learns its table."""
