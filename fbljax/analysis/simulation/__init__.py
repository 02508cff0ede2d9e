"""Simulating the queue."""
