"""From a delay target to a theta, an SNR or a violation."""
