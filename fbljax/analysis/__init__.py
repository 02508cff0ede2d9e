"""Effective rate, optima, power policies, delay targets and queue simulation."""
