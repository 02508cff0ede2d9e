"""The coding bounds by slow integrals that use no saddle point, and the adaptive rate by a search."""

import numpy as np
import oracle
from scipy import optimize, special


def _simpson(x):
    return np.log(np.r_[1, [4, 2] * (len(x) // 2 - 1), 4, 1] * (x[1] - x[0]) / 3)


def _log_integral(log_f, low, high):
    """Of a function with one hill, which is closed in on."""
    for size in (201, 201, 201, 801):
        x = np.linspace(low, high, size)
        with np.errstate(all="ignore"):
            values = np.fmax(log_f(x), -np.inf)
        first, last = np.flatnonzero(values >= values.max() - 40)[[0, -1]]
        low, high = x[max(first - 1, 0)], x[min(last + 1, size - 1)]
    return special.logsumexp(values + _simpson(x))


def _log_chi_square(n, centrality, x, upper=False):
    """A tail of the non-central χ²: a normal variate along the mean, and a central χ² across it."""

    def log_f(angle):
        across, reach = x * np.sin(angle) ** 2, np.sqrt(x) * np.cos(angle)
        density = (
            (n - 3) / 2 * np.log(across) - across / 2 - (n - 1) / 2 * np.log(2) - special.gammaln((n - 1) / 2)
        )
        near, far = (special.log_ndtr(side * reach - np.sqrt(centrality)) for side in (1, -1))
        outside = np.logaddexp(special.log_ndtr(np.sqrt(centrality) - reach), far)
        return (
            density
            + np.log(x * np.sin(2 * angle))
            + (outside if upper else near + np.log(-np.expm1(far - near)))
        )

    inner = _log_integral(log_f, 0, np.pi / 2)
    return np.logaddexp(inner, np.log(special.gammaincc((n - 1) / 2, x / 2) + 1e-300)) if upper else inner


def converse_bits(m, g, eps):
    n, centrality = 2 * m, 2 * m / g
    mean, deviation = n + centrality, np.sqrt(2 * n + 4 * centrality)
    x = optimize.brentq(
        lambda x: _log_chi_square(n, centrality, x, upper=True) - np.log(eps),
        mean - deviation,
        mean + 20 * deviation,
        rtol=1e-14,
    )
    return -_log_chi_square(n, centrality * (1 + g), x / (1 + g)) / np.log(2)


def achievable_bits(m, g, eps):
    """Over the angle between the sent codeword and the received signal, whose density is an integral too."""
    n, signal = 2 * m, np.sqrt(2 * m * g)

    def log_density(angle):
        c = signal * np.cos(angle)[:, None]
        peak = (c + np.sqrt(c * c + 4 * n)) / 2
        width = 1 / np.sqrt(peak * peak + n)
        r = peak * np.exp(width * np.arange(-14, 9, 0.6))
        radial = special.logsumexp(n * np.log(r) - (r - c) ** 2 / 2 + np.log(width), 1)
        return radial + (n - 2) * np.log(np.sin(angle)) - (signal * np.sin(angle)) ** 2 / 2

    def log_cap(angle):
        """The share of the sphere within this angle, by Laguerre's rule where that underflows."""
        half, s = (n - 1) / 2, np.sin(angle) ** 2
        share = special.betainc(half, 0.5, s) / 2
        share = np.where(angle < np.pi / 2, share, 1 - share)
        t, w = np.polynomial.laguerre.laggauss(12)
        series = (1 - s[:, None] * np.exp(-t / half)) ** -0.5 @ w
        far = half * np.log(s) + np.log(series / half / 2) - special.betaln(half, 0.5)
        return np.where(share > 1e-200, np.log(-np.log1p(-np.minimum(share, 1 - 1e-16))), far)

    centre = np.arctan(g**-0.5)
    spread = 16 * np.sin(centre) / np.sqrt(n)
    angle = np.linspace(max(centre - spread, 1e-9), min(centre + 1.5 * spread, np.pi - 1e-9), 12001)
    with np.errstate(all="ignore"):
        weights, cap = special.softmax(log_density(angle)), log_cap(angle)

    def miss(rivals):
        return np.log(weights @ -np.expm1(-np.exp(np.minimum(rivals + cap, 50))) / eps + 1e-300)

    return np.logaddexp(0, optimize.brentq(miss, -60, m * np.log1p(g) + 20 * np.sqrt(m))) / np.log(2)


def adaptive(*, theta, m, snr_db, codewords=1):
    """Under Rayleigh fading: golden section over the logarithm of the rate at each node."""
    z, log_weights = oracle.dense_nodes([])
    g, length = z * 10 ** (snr_db / 10), m / codewords
    capacity, deviation = np.log1p(g) / np.log(2), np.sqrt(g * (2 + g) / length) / (1 + g) / np.log(2)

    def loss(log_rate):
        rate = np.exp(log_rate)
        q = (capacity - rate) / deviation
        if not theta:
            return -rate * special.ndtr(q)
        if theta * m < 0.1:
            return np.log1p(special.ndtr(q) * np.expm1(-theta * length * rate))
        return np.logaddexp(special.log_ndtr(-q), special.log_ndtr(q) - theta * length * rate)

    high = np.log(capacity + 3 * deviation)
    low = high - 15
    for _ in range(60):
        left, right = high - 0.618 * (high - low), low + 0.618 * (high - low)
        low, high = np.where(loss(left) < loss(right), [low, right], [left, high])
    if not theta:
        return -np.exp(log_weights) @ loss(low)
    return -(special.logsumexp(codewords * loss(low) + log_weights) - special.logsumexp(log_weights)) / (
        theta * m
    )
