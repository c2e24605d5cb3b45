"""What a market remembers: its ledger, its open offers, its accounts and its recent ids."""
