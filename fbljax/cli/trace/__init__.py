"""`fbljax trace`."""
