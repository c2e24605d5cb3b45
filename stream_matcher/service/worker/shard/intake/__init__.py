"""From the packs of the routed topic to a batch of impressions for each market."""
