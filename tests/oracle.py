"""The model written out again from the paper, sharing no code and no quadrature with fbljax.

`with_mpmath` is the authority. `dense` is the same integral by brute force in NumPy, quick enough for
hundreds of points, and is itself tested against mpmath.
"""

import mpmath as mp
import numpy as np
from scipy import optimize, special, stats

import fbljax as fbl

LAW_PARAMETERS = ("shape", "k", "sigma_db", "branches")
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def tolerance(exact, relative=1e-8):
    """The form of the promise: 1e-8 relative + 1e-11."""
    return relative * (np.abs(exact) + 1e-3)


def assert_close(got, exact, allowed=None):
    excess = np.abs(np.asarray(got) - exact) / (tolerance(exact) if allowed is None else allowed)
    worst = np.argmax(np.nan_to_num(excess, nan=np.inf))
    assert np.all(excess <= 1), f"element {worst} is {np.ravel(excess)[worst]:.3g} times the allowed error"


def coding_rate(g, m, q, codewords=1, log_term=False):
    bonus = codewords * np.log2(2 * m / codewords) / (2 * m) if log_term else 0
    rate = (np.log1p(g) - np.sqrt(codewords * g * (2 + g) / m) / (1 + g) * q) / np.log(2)
    return np.where(g > 0, rate + bonus, 0)


def log_density(u, shape=1.0, k=0, sigma_db=None, branches=1):
    """Of u = ln z. The arguments say which law it is."""
    if sigma_db is not None:
        sigma = sigma_db * np.log(10) / 10
        return stats.norm.logpdf(u, -(sigma**2) / 2, sigma)
    if k == 0:
        return stats.gamma.logpdf(np.exp(u), shape * branches, scale=1 / shape) + u
    y, centre = (1 + k) * np.exp(u), branches * k
    bessel = np.log(special.ive(branches - 1, np.minimum(2 * np.sqrt(centre * y), 1e8)))
    return np.log(y) + (branches - 1) / 2 * np.log(y / centre) - (np.sqrt(y) - np.sqrt(centre)) ** 2 + bessel


def dense_nodes(rough=(), width=0.1, **law):
    """Gains and log weights: Gauss-Legendre panels in ln z, graded towards each rough point."""
    grading = np.outer([-1, 1], 2.0 ** -np.arange(0, 30, 0.5)).ravel()
    edges = [np.arange(-120, -40, 0.5), np.arange(-40, 22, width), *(np.r_[u, u + grading] for u in rough)]
    edges = np.unique(np.concatenate(edges))
    half = np.diff(edges)[:, None] / 2
    u = (edges[:-1, None] + half * (1 + _NODES)).ravel()
    with np.errstate(divide="ignore"):
        return np.exp(u), np.log(half * _WEIGHTS).ravel() + log_density(u, **law)


def from_samples(g, log_weights, *, theta, m, eps=None, rate=None, codewords=1, clip=False, log_term=False):
    """The effective rate over weighted received SNRs."""
    weights = np.exp(log_weights - special.logsumexp(log_weights))
    with np.errstate(all="ignore"):
        if eps is not None:
            rate = coding_rate(g, m, -special.ndtri(eps), codewords, log_term)
            rate, log_error, log_success = np.maximum(rate, 0) if clip else rate, np.log(eps), np.log1p(-eps)
        elif rate is not None:
            spread = np.sqrt(codewords * g * (2 + g) / m) / (1 + g) / np.log(2)
            q = np.where(g > 0, (coding_rate(g, m, 0, codewords, log_term) - rate) / spread, -np.inf)
            log_error, log_success = special.log_ndtr(-q), special.log_ndtr(q)
        else:
            rate, log_error, log_success = coding_rate(g, m, 0), -np.inf, 0
        if theta == 0:
            return np.sum(weights * np.exp(log_success) * rate)
        y = theta * m * rate / codewords
        log_psi = special.logsumexp(log_weights + codewords * np.logaddexp(log_error, log_success - y))
        log_psi -= special.logsumexp(log_weights)
        near_one = np.expm1(codewords * np.log1p(np.maximum(np.exp(log_success) * np.expm1(-y), -1)))
        if abs(log_psi) < 0.1 and np.all(np.isfinite(near_one)):
            log_psi = np.log1p(weights @ near_one)
    return -log_psi / (theta * m)


def rough_points(*, m, eps=None, rate=None, codewords=1, clip=False, log_term=False, theta=None):
    """The ln g of the error step or of the kinks."""
    if rate is not None:
        return [np.log(np.expm1(abs(rate - coding_rate(1e-300, m, 0, codewords, log_term)) * np.log(2)))]
    if not clip or eps is None:
        return []

    def r(x):
        return coding_rate(np.exp(x), m, -special.ndtri(eps), codewords, log_term)

    x = np.arange(-90, 70, 0.02)
    return [optimize.brentq(r, x[i], x[i + 1], xtol=1e-14) for i in np.nonzero(np.diff(r(x) > 0))[0]]


def dense(*, snr_db, width=0.1, **point):
    law = {name: point.pop(name) for name in LAW_PARAMETERS if name in point}
    snr = 10 ** (snr_db / 10)
    z, log_weights = dense_nodes([x - np.log(snr) for x in rough_points(**point)], width, **law)
    return from_samples(snr * z, log_weights, **point)


def sample_average(gains):
    return lambda snr_db, **point: from_samples(
        10 ** (snr_db / 10) * gains / gains.mean(), np.zeros(gains.size), **point
    )


def _tang_zhang_nodes(beta, cutoff, features=()):
    z, log_weights = dense_nodes([cutoff, *(cutoff + (1 + beta) * np.logaddexp(0, x) for x in features)])
    return z, np.expm1(np.maximum(np.log(z) - cutoff, 0) / (1 + beta)), log_weights


def tang_zhang_cutoff(beta, snr):
    """ln of it, or None if that is below −100."""

    def overspend(cutoff):
        z, g, log_weights = _tang_zhang_nodes(beta, cutoff)
        return np.exp(log_weights) @ (g / z) - snr

    return None if overspend(-100) < 0 else optimize.brentq(overspend, -100, 3, xtol=1e-13)


def tang_zhang(*, theta, m, snr_db, **scheme):
    beta = theta * m / np.log(2)
    if (cutoff := tang_zhang_cutoff(beta, 10 ** (snr_db / 10))) is None:  # in these tests Ψ is then its floor
        return -np.log(scheme["eps"]) / (theta * m)
    _, g, log_weights = _tang_zhang_nodes(beta, cutoff, rough_points(m=m, **scheme))
    return from_samples(g, log_weights, theta=theta, m=m, **scheme)


def optimal_power(*, theta, m, snr_db, eps):
    """Under Rayleigh fading. Each g is sent at the gain where its marginal worth equals the price."""
    beta, k = theta * m / np.log(2), -special.ndtri(eps) / np.sqrt(m)

    def at(y):
        """Of y = ln(1 + g): the rate in nats, and ln of its marginal worth."""
        root = np.sqrt(-np.expm1(-2 * y))
        return y - k * root, np.log(1 - k * np.exp(-2 * y) / root) - beta * (y - k * root) - y

    zero = optimize.brentq(lambda y: y - k * np.sqrt(-np.expm1(-2 * y)), 1e-12, 10, xtol=1e-15)
    tangent = optimize.brentq(
        lambda y: -np.expm1(-beta * at(y)[0]) / beta - np.expm1(y) * np.exp(at(y)[1]), zero, 10, xtol=1e-15
    )

    def means(cutoff):
        """The trapezoid rule in ln z, on half a million values of y."""
        y = tangent + np.linspace(0, 1, 2**19) ** 2 * (max(-cutoff, 0) + 5) / (1 + beta / 3)
        rate, worth = at(y)
        u = cutoff + worth[0] - worth
        weight = np.exp(-np.exp(np.minimum(u, 50)))
        sent = np.trapezoid(np.exp(u - beta * rate) * weight, u)
        return np.trapezoid(np.expm1(y) * weight, u), sent - np.expm1(-np.exp(cutoff))

    cutoff = optimize.brentq(lambda c: means(c)[0] - 10 ** (snr_db / 10), -100, 3, xtol=1e-11)
    return -np.log(eps + (1 - eps) * means(cutoff)[1]) / (theta * m)


@mp.workdps(22)
def with_mpmath(*, theta, m, snr_db, eps=None, rate=None, codewords=1, clip=False, log_term=False):
    """The effective rate under Rayleigh fading."""
    rough = rough_points(m=m, eps=eps, rate=rate, codewords=codewords, clip=clip, log_term=log_term)
    theta, m, count = mp.mpf(float(theta)), mp.mpf(float(m)), int(codewords)
    snr = mp.mpf(10) ** (mp.mpf(float(snr_db)) / 10)
    bonus = count * mp.log(2 * m / count, 2) / (2 * m) if log_term else 0
    backoff = None if eps is None else -mp.sqrt(2) * mp.erfinv(2 * mp.mpf(float(eps)) - 1)

    def integrand(x):
        g = mp.exp(x)
        centre, spread = mp.log1p(g) / mp.ln2 + bonus, mp.sqrt(count * g * (2 + g) / m) / (1 + g) / mp.ln2
        if eps is not None:
            error, r = mp.mpf(float(eps)), centre - spread * backoff
            r = max(r, 0) if clip else r
        elif rate is not None:
            error, r = mp.ncdf(max(min((float(rate) - centre) / spread, 40), -40)), float(rate)
        else:
            error, r = 0, centre
        value = (error + (1 - error) * mp.exp(-theta * m * r / count)) ** count if theta else (1 - error) * r
        return value * g / snr * mp.exp(-g / snr)

    top = float(mp.log(snr)) + 6
    edges = [-70, -50, -35, *np.arange(-24, top, 2), top]
    edges += [x + step for x in rough for step in (-0.3, -0.03, 0, 0.03, 0.3) if x + step < top]
    # mp.quad stops at an absolute error, so the integrand is scaled to be near one.
    scale = max(abs(integrand(mp.mpf(float(x)))) for x in edges) or 1
    mean = scale * mp.quad(lambda x: integrand(x) / scale, sorted(map(float, edges)), method="gauss-legendre")
    return float(-mp.log(mean) / (theta * m) if theta else mean)


MAIN_RANGE = {
    "theta": (1e-9, 1),
    "m": (10, 1e5),
    "snr": (1e-2, 1e4),
    "eps": (1e-9, 0.9),
    "rate": (1e-3, 12),
    "codewords": (1, 4),
    "shape": (0.5, 50),
    "k": (0.1, 100),
    "sigma_db": (1, 12),
    "branches": (1, 8),
}
WIDE_RANGE = MAIN_RANGE | {
    "theta": (1e-3, 100),
    "m": (1, 1e7),
    "snr": (1e-5, 1e8),
    "eps": (1e-15, 0.9),
    "codewords": (1, 64),
}


def random_points(seed, count, names, ranges=MAIN_RANGE):
    """Log-uniform values of theta, m, snr_db and `names`, with a fifth of them on the ends of their range."""
    random, points = np.random.default_rng(seed), {}
    for name in ("theta", "m", "snr", *names):
        low, high = ranges[name]
        place = random.uniform(-0.125, 1.125, count)
        place = np.where(random.random(count) < 0.5, 1 - (1 - place) / 3, place) if name == "theta" else place
        values = np.clip(low * (high / low) ** place, low, high)
        points[name] = values.round() if name in ("codewords", "branches") else values
    points["theta"][0] = 0
    points["snr_db"] = 10 * np.log10(points.pop("snr"))
    return points


def each(function, points, **options):
    rows = zip(*points.values(), strict=True)
    return np.array([function(**dict(zip(points, row, strict=True)), **options) for row in rows])


def of_sweep(ds, function=dense, **options):
    """`function` at every point of a Dataset, in the shape of its results."""
    frame = ds.effective_rate.to_dataframe().reset_index()
    names = ("theta", "m", "snr_db", "eps", "rate", "codewords", *LAW_PARAMETERS)
    points = {name: frame[name].to_numpy() for name in names if name in frame}
    return each(function, points, **options).reshape(ds.effective_rate.shape)


def core(**arguments):
    is_ideal = "eps" not in arguments and "rate" not in arguments
    return (fbl.ideal_effective_rate if is_ideal else fbl.effective_rate)(**arguments)
