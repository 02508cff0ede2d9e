"""Saving and loading the results of a sweep."""
