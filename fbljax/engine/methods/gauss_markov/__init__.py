"""Ψ under fading with memory: the largest eigenvalue of the transition kernel times ψ.

With h its right eigenvector, Ψ = E[ψ·h]/E[h]. So the mean deficit is a mean under the law weighted by h,
which keeps its digits where Ψ is near 1.
"""
