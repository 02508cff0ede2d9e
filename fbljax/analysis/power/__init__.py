"""Fitting power policies to their budget: the optimum, and trained ones."""
