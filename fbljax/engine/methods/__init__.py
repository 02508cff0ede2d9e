"""Power policies within a budget."""
