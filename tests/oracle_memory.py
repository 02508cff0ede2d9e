"""Fading with memory by brute force: the transition density itself on dense nodes, and LAPACK."""

import mpmath
import numpy as np
import oracle
from scipy import linalg, special


def log_psi(g, *, theta, m, eps=None, rate=None, codewords=1, clip=False):
    with np.errstate(all="ignore"):
        if eps is not None:
            rate = oracle.coding_rate(g, m, -special.ndtri(eps), codewords)
            rate, lost, kept = np.maximum(rate, 0) if clip else rate, np.log(eps), np.log1p(-eps)
        elif rate is not None:
            spread = np.sqrt(codewords * g * (2 + g) / m) / (1 + g) / np.log(2)
            q = np.where(g > 0, (np.log2(1 + g) - rate) / spread, -np.inf)
            lost, kept = special.log_ndtr(-q), special.log_ndtr(q)
        else:
            rate, lost, kept = np.log2(1 + g), -np.inf, 0
    return codewords * np.logaddexp(lost, kept - theta * m * rate / codewords)


def _nodes(edges, rough, order):
    grading = np.outer([-1, 1], 3.0 ** -np.arange(13)).ravel()
    edges = np.unique(
        np.clip(np.concatenate([edges, *(np.r_[u, u + grading] for u in rough)]), *edges[[0, -1]])
    )
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def kernel(rough=(), *, correlation, shape=1.0, branches=1, sigma_db=None, low=-8, high=8, order=10):
    """Nodes u = ln z, and ln of the symmetric kernel with their weights, from `low` to `high` deviations."""
    rho = correlation
    if sigma_db is not None:
        sigma, width = sigma_db * np.log(10) / 10, min(2.2 * np.sqrt(1 - rho**2), 0.8)
        u, w = _nodes(sigma * np.arange(low, high + width, width) - sigma**2 / 2, rough, order)
        a, b = np.ix_(*[u / sigma + sigma / 2] * 2)
        logs = (4 * rho * a * b - (1 + rho**2) * (a * a + b * b)) / (4 - 4 * rho**2)
        logs -= np.log(2 * np.pi * (1 - rho**2) * sigma**2) / 2
    else:
        n, rest = shape * branches, 1 - rho**2
        r = np.arange(1.6 * np.sqrt(rest), np.sqrt(n) + 0.7 * high + 1, 1.6 * np.sqrt(rest))
        deep = 2 * np.log(r[0]) - np.arange(20 + 26 / n, 0, -min(1.5, 3 / np.sqrt(n)))
        u, w = _nodes(np.r_[deep, 2 * np.log(r)] - np.log(shape), rough, order)
        a, b = np.ix_(*[shape * np.exp(u)] * 2)
        x = 2 * rho * np.sqrt(a * b) / rest
        with np.errstate(divide="ignore"):
            bessel = np.log(special.ive(n - 1, x)) + x - (n - 1) * np.log(x / 2)
        small = x * x < 1e-3 * n
        bessel[small] = np.log(special.hyp0f1(n, x[small] ** 2 / 4)) - special.gammaln(n)
        logs = bessel + n * np.log(np.sqrt(a * b) / rest) - (a + b) * (1 / rest - 0.5)
    return u, logs + np.add.outer(np.log(w), np.log(w)) / 2


def log_root(logs):
    size = len(logs)
    matrix = np.exp(np.maximum(logs - logs.max(), -100))
    return logs.max() + np.log(
        linalg.eigh(matrix, eigvals_only=True, subset_by_index=[size - 1, size - 1])[0]
    )


def dense(*, snr_db, theta, m, received=None, rough=(), **point):
    """`received` maps a gain to the received SNR, and is `rough` at those ln z."""
    names = ("correlation", "shape", "branches", "sigma_db", "low", "high", "order")
    law, log_snr = {name: point.pop(name) for name in names if name in point}, snr_db * np.log(10) / 10
    u, logs = kernel(rough or [x - log_snr for x in oracle.rough_points(m=m, **point)], **law)
    halves = log_psi(received(np.exp(u)) if received else np.exp(u + log_snr), theta=theta, m=m, **point) / 2
    return -log_root(logs + np.add.outer(halves, halves)) / (theta * m)


def finite_chain(gains, transition, *, theta, m, snr_db, eps):
    """The effective rate in 400 digits. The diagonal of `transition` is whatever the other entries leave."""
    with mpmath.workdps(400):
        size = len(gains)
        chances = mpmath.matrix((transition * (1 - np.eye(size))).tolist())
        for state in range(size):
            chances[state, state] = 1 - sum(chances[state, :])
        balance = chances.T - mpmath.eye(size)
        balance[0, :] = mpmath.ones(1, size)
        shares = np.array(mpmath.lu_solve(balance, mpmath.eye(size)[:, 0]).tolist(), float).ravel()
        rates = oracle.coding_rate(10 ** (snr_db / 10) * gains / (gains @ shares), m, -special.ndtri(eps), 1)
        if theta == 0:
            return (1 - eps) * rates @ shares
        a = mpmath.mpf(theta) * m
        psi = mpmath.diag([1 + (1 - mpmath.mpf(eps)) * mpmath.expm1(-a * float(rate)) for rate in rates])
        return float(-mpmath.log(max(value.real for value in mpmath.eig(chances * psi, right=False))) / a)
