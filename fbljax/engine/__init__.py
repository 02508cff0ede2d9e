"""Means over the fading, at a point and over a grid, and the searches on them. Names no scheme or law."""
