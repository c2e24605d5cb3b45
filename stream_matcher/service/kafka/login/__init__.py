"""OAUTHBEARER logins. Each source of tokens is a module, and `tokens.py` keeps them fresh."""
