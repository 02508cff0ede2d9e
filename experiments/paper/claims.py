"""What the paper's text says about its results, each statement with the computation that checks it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from experiments.paper import features, grids
from experiments.paper.findings import (
    ROUGHLY,
    Finding,
    convex,
    falling,
    happens_once,
    percent,
    rising,
    roughly,
    rounds_to,
    single_peaked,
)
from experiments.paper.link import SNR_DB, Link

_POSITIVE_THETAS = grids.PRINTED_THETAS[1:]
_LONG = 1e5  # stands for m → ∞


class Claim(NamedTuple):
    figure: int | None
    subject: str
    printed: str
    check: Callable[[Link], Finding]


def _number(
    figure: int,
    subject: str,
    printed: str,
    measure: Callable[[Link], list[float]],
    judge: Callable[[str, list[float]], Finding] = rounds_to,
) -> Claim:
    shown = f"about {printed}" if judge is roughly else printed
    return Claim(figure, subject, shown, lambda link: judge(printed, measure(link)))


def _optimum(field: str, theta: float, link: Link) -> list[float]:
    return [float(getattr(link.best_variable(theta), field))]


def _optima(symbol: str, field: str, *printed: str) -> list[Claim]:
    return [
        _number(2, f"{symbol} at θ = {theta}", value, partial(_optimum, field, theta))
        for theta, value in zip(grids.PRINTED_THETAS, printed, strict=True)
    ]


def _psi_is_convex(link: Link, codewords: int = 1) -> Finding:
    return convex(grids.EPS, [link.psi(theta, grids.EPS, codewords) for theta in _POSITIVE_THETAS])


def _by_blocklength(link: Link, theta: float, m: np.ndarray = grids.BLOCKLENGTH) -> np.ndarray:
    return link.best_variable(theta, m=m).effective_rate


def _ergodic_capacity_is_level(link: Link) -> Finding:
    rates = link.ideal(0, m=grids.BLOCKLENGTH)
    return Finding(f"{rates.min():.4f} to {rates.max():.4f}", bool(np.ptp(rates) < 1e-12))


def _gap_to_ideal_shrinks(link: Link) -> Finding:
    return falling(
        [link.ideal(t, m=grids.BLOCKLENGTH) - _by_blocklength(link, t) for t in grids.BLOCKLENGTH_THETAS]
    )


def _ideal_overestimates(link: Link) -> Finding:
    m = grids.BLOCKLENGTH[grids.BLOCKLENGTH < 2001]
    least = (
        min((link.ideal(t, m=m) / _by_blocklength(link, t, m)).min() for t in grids.BLOCKLENGTH_THETAS) - 1
    )
    return Finding(f"at least {percent(least)}", bool(least > ROUGHLY))


def _by_snr(link: Link, field: str) -> list[np.ndarray]:
    return [getattr(link.best_variable(theta, snr_db=grids.SNR_DB), field) for theta in grids.SNR_THETAS]


def _power_control_helps(link: Link) -> Finding:
    adapted, constant = (
        link.best_variable(grids.THETA, p).effective_rate for p in ("tang-zhang", "constant")
    )
    least = (adapted / constant).min() - 1
    return Finding(f"at least {percent(least)}", bool(least > 0))


def _tang_zhang_is_nearly_best(link: Link) -> Finding:
    """No policy beats the ideal link under its own best policy, which bounds the loss."""
    loss = 1 - link.best_variable(0, "tang-zhang", m=_LONG).effective_rate / link.ideal(0, "tang-zhang")
    return Finding(f"within {percent(loss)}", bool(loss < ROUGHLY))


def _tends_to_outage_capacity(link: Link) -> Finding:
    rate = grids.RATE[grids.RATE < 2]
    capacity = rate * np.exp(-(2**rate - 1) / 10 ** (SNR_DB / 10))
    worst = np.abs(link.fixed(0, rate, m=_LONG) / capacity - 1).max()
    return Finding(f"within {percent(worst)}", bool(worst < ROUGHLY))


def _two_codewords_lose_without_a_queue(link: Link) -> Finding:
    one, two = (link.best_variable(0, codewords=count).effective_rate for count in (1, 2))
    return Finding(f"{two:.4f} against {one:.4f}", bool(two < one))


CLAIMS = (
    Claim(1, "Ψ against ε", "convex", _psi_is_convex),
    Claim(2, "R against ε at θ = 0", "concave", lambda link: convex(grids.EPS, -link.variable(0, grids.EPS))),
    Claim(
        2,
        "R against ε at θ > 0",
        "one peak each",
        lambda link: single_peaked([link.variable(theta, grids.EPS) for theta in _POSITIVE_THETAS]),
    ),
    *_optima("Best ε", "eps", "0.0171", "0.0127", "0.0061", "0.0084"),
    *_optima("Best R", "effective_rate", "0.7750", "0.6256", "0.2246", "0.0329"),
    Claim(
        3, "Best R against θ", "falls", lambda link: falling(link.best_variable(grids.THETA).effective_rate)
    ),
    _number(4, "θ where the best ε turns up", "0.028", features.eps_minima, roughly),
    _number(4, "θ where the best ε turns down again", "0.298", features.eps_maxima),
    Claim(5, "Ideal R against m at θ = 0", "level", _ergodic_capacity_is_level),
    Claim(5, "Best R against m at θ = 0", "rises", lambda link: rising(_by_blocklength(link, 0))),
    Claim(
        5,
        "Ideal R against m at θ = 0.001",
        "falls",
        lambda link: falling(link.ideal(0.001, m=grids.BLOCKLENGTH)),
    ),
    Claim(
        5,
        "Best R against m at θ = 0.001",
        "one peak",
        lambda link: happens_once("m", features.best_blocklengths(link)),
    ),
    Claim(5, "Gap to the ideal R against m", "falls", _gap_to_ideal_shrinks),
    Claim(5, "Excess of the ideal R up to m = 2000", "significant", _ideal_overestimates),
    Claim(6, "Best R against SNR", "rises", lambda link: rising(_by_snr(link, "effective_rate"))),
    Claim(7, "Best ε against SNR", "falls", lambda link: falling(_by_snr(link, "eps"))),
    Claim(8, "Gain from Tang-Zhang power", "positive", _power_control_helps),
    Claim(None, "Tang-Zhang and the optimum, large m, θ = 0", "close", _tang_zhang_is_nearly_best),
    Claim(None, "Fixed rate and outage capacity, large m", "close", _tends_to_outage_capacity),
    Claim(
        9,
        "R against the fixed rate",
        "one peak each",
        lambda link: single_peaked([link.fixed(theta, grids.RATE) for theta in grids.PRINTED_THETAS]),
    ),
    Claim(
        10,
        "Best fixed-rate R against θ",
        "falls",
        lambda link: falling(link.best_fixed(grids.THETA).effective_rate),
    ),
    _number(10, "θ where fixed rate overtakes variable", "0.13", features.fixed_rate_overtakes),
    Claim(11, "Best fixed rate against θ", "falls", lambda link: falling(link.best_fixed(grids.THETA).rate)),
    Claim(None, "Ψ of two codewords against ε", "convex", partial(_psi_is_convex, codewords=2)),
    Claim(12, "Two codewords and one at θ = 0", "lower", _two_codewords_lose_without_a_queue),
    Claim(
        12,
        "Two codewords overtake one",
        "at some θ",
        lambda link: happens_once("θ", features.two_codewords_overtake(link)),
    ),
)
