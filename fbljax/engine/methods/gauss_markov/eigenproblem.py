"""The top eigenvalue of B, as a Rayleigh quotient that keeps the digits of the deficit near Ψ = 1.

The quotient is stationary in the vector, so a first derivative does not depend on how the vector moves. The
numbers of each point lie on the axes of a `TallBand`'s rows, and vectors on those of a `Band`.
"""

from typing import NamedTuple

from jax import Array

from fbljax.numerics.arrays import by_precision, xp
from fbljax.numerics.bands import TallBand, top_eigenvector


class Eigenproblem(NamedTuple):
    """B = S·Aᵀ·diag(widths·ψ)·A·S, where the diagonal matrix S holds the `scales`.

    Where the deficit is taken, S makes B at ψ = 1 exactly a Markov chain. Its eigenvalue is then one, and its
    eigenvector is `unperturbed`. Elsewhere S is one and `unperturbed` is zero.

    Attributes:
        terms: at each node, the deficit where `takes_deficit`, and else ψ.
        a: theta·m where `takes_deficit`, and else one.
        unperturbed_rows: A·S·unperturbed.
    """

    couplings: TallBand
    widths: Array
    terms: Array
    a: Array
    takes_deficit: Array
    scales: Array
    unperturbed: Array
    unperturbed_rows: Array


class Eigenvector(NamedTuple):
    """overlap·unperturbed + a·correction. The correction stays finite as a goes to zero."""

    overlap: Array
    correction: Array


def _sum_of_states(x: Array) -> Array:
    return x.sum((0, 2), keepdims=True)


def _sum_of_rows(x: Array) -> Array:
    return x.sum((1, 2), keepdims=True).swapaxes(0, 1)


def eigenvector(problem: Eigenproblem) -> Eigenvector:
    """The top eigenvector of B."""
    # At a smaller a the correction would be lost in rounding, and it hardly depends on a there.
    a = problem.a + xp.freeze(xp.maximum(by_precision(problem.a, 3e-8, 1e-3) - problem.a, 0))
    psi = xp.where(problem.takes_deficit, xp.maximum(1 - a * problem.terms, 0), problem.terms)
    vector = top_eigenvector(problem.couplings.gram(problem.widths * psi).scaled(problem.scales))
    overlap = _sum_of_states(vector * problem.unperturbed) / (_sum_of_states(problem.unperturbed**2) + 1e-30)
    return Eigenvector(overlap, (vector - overlap * problem.unperturbed) / a.swapaxes(0, 1))


def rayleigh_quotient(problem: Eigenproblem, vector: Eigenvector) -> Array:
    """The mean deficit (1 − Ψ)/a where it is taken, and else Ψ."""
    overlap, correction = vector
    a = problem.a.swapaxes(0, 1)
    correction_rows = problem.couplings.times(problem.scales * correction)
    rows = overlap.swapaxes(0, 1) * problem.unperturbed_rows + problem.a * correction_rows
    # With no deficit at all, the quotient would fall short of one by a² times this.
    roughness = _sum_of_states(correction**2) - _sum_of_rows(problem.widths * correction_rows**2)
    total = _sum_of_rows(problem.widths * problem.terms * rows**2)
    total = total + problem.takes_deficit.swapaxes(0, 1) * a * roughness
    return total / _sum_of_states((overlap * problem.unperturbed + a * correction) ** 2)


def eigenproblem(
    couplings: TallBand, roots: Array, widths: Array, terms: Array, a: Array, takes_deficit: Array
) -> Eigenproblem:
    """`roots` are those of the hidden states' stationary law, and `widths` are the nodes' weights."""
    roots = xp.where(takes_deficit.swapaxes(0, 1), roots, 0)
    rows = couplings.times(roots)
    tiny = by_precision(roots, 1e-30, 1e-9)
    scales = xp.sqrt((roots + tiny) / (couplings.transposed_times(widths * rows) + tiny))
    a = xp.where(takes_deficit, a, 1)
    return Eigenproblem(couplings, widths, terms, a, takes_deficit, scales, roots / scales, rows)
