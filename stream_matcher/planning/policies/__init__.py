"""The policies. Each turns a market into the guidance that its online rule follows."""
