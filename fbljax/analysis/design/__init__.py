"""From a delay target to a link."""
