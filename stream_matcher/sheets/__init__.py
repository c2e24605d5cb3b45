"""Reads and writes markets: the sheet, the forecast and the settings."""
