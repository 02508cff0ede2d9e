"""`fbljax simulate`."""
