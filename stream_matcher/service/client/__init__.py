"""What a command does to a cluster: publish, report, record and replay."""
