"""Reading the error curves of real codes."""
