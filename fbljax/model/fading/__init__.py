"""Laws of the power gain."""
