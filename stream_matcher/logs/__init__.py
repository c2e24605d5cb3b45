"""Reads and writes impressions as records: in logs, in histories and on Kafka."""
