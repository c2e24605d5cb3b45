"""The linear programs, and how each is solved."""
