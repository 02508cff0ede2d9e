"""The `fbljax` command: axis and unit syntax, tables and progress."""
