"""Traces in; tables, arrays and plots out."""
