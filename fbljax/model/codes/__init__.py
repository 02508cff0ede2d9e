"""Codes: how the rate, the error probability and the received SNR are tied together."""
