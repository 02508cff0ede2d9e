"""Ψ under Gauss-Markov fading: the largest eigenvalue of the transition kernel times ψ.

Seen from one hidden state to the next, that operator is the symmetric matrix B = ∫ ψ·A·Aᵀ du. The coupling A
is the joint density of a gain and a hidden state, over the roots of their two marginal laws. B is smooth
whatever ψ does, so only the integral needs nodes at the kinks and steps of ψ.
"""
