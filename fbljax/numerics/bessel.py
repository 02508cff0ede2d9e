"""Logarithms of gamma and Bessel functions, differentiable in their order as well as their argument."""

from functools import cache

from jax import Array
from numpy.polynomial import Polynomial

from fbljax.numerics.arrays import by_precision, shape_of, traced_once, xp
from fbljax.numerics.elementary import LOG_SQRT_2PI, polynomial

_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]  # of n·(its remainder), in 1/n²


@traced_once
def log_gamma_constant(n: Array) -> Array:
    """ln(nⁿ·e⁻ⁿ/Γ(n)), the gamma density's constant. Stirling's series avoids cancellation at large n."""
    large = xp.maximum(n, 10)
    stirling = xp.log(large) / 2 - LOG_SQRT_2PI - polynomial(1 / large**2, _STIRLING) / large
    return xp.where(n > 10, stirling, n * (xp.log(n) - 1) - xp.lgamma(n))


@cache
def _debye_polynomials(count: int) -> list[list[float]]:
    """U_k(p)/p^k of Debye's expansion, as polynomials in p², for k = 1..count (DLMF 10.41.9)."""
    p = Polynomial([0, 1])
    u = Polynomial([1])
    table = []
    for k in range(1, count + 1):
        u = p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8
        table.append(u.coef[k::2].tolist())
    return table


@traced_once
def log_hyp0f1(n: Array, w: Array) -> Array:
    """ln 0F1(; n; w) = ln(Γ(n)·w^((1−n)/2)·I_(n−1)(2·sqrt(w))), for n >= 1 and w >= 0.

    It is the power series for a small w, and Debye's uniform expansion of the Bessel function elsewhere.
    """
    switch, terms, orders = by_precision(w, (200.0, 42, 9), (25.0, 16, 4))
    small = w < switch
    near = xp.where(small, w, 0)
    far = xp.where(small, switch, w)

    steps = xp.arange(terms, dtype=w.dtype)
    ratios = 1 / ((steps + 1) * (n[..., None] + steps))
    series = xp.ones(shape_of(near, n), w.dtype)
    for j in reversed(range(terms)):
        series = series * near * ratios[..., j] + 1

    if xp.known(small):
        return xp.log(series)

    order = n - 1
    radius = xp.sqrt(order * order + 4 * far)
    inverse = 1 / radius
    debye = xp.zeros_like(far)
    for coefficients in reversed(_debye_polynomials(orders)):
        debye = (debye + polynomial((order * inverse) ** 2, coefficients)) * inverse
    # ln Γ(n) is merged into the other terms, which it nearly cancels.
    constant = xp.once(xp.log(n) - n - log_gamma_constant(n))
    exponent = radius - order * xp.log((order + radius) / (2 * n)) + constant
    scale = xp.where(small, series, (1 + debye) * xp.sqrt(inverse))
    return xp.log(scale) + xp.where(small, 0, exponent - LOG_SQRT_2PI)
