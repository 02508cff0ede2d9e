"""Asking a question of broadcast numbers: in tiles, in NumPy or compiled, and under JAX transformations."""
