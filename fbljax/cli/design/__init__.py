"""`fbljax design`."""
