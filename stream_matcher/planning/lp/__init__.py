"""The paper's linear programs, and how each is solved."""
