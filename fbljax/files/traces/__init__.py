"""Reading measured traces."""
