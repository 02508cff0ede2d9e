"""What each figure shows. All curves are exact unless their label names another rule."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from experiments.paper import features, grids
from experiments.paper.charts import Curve, Panel
from experiments.paper.grids import THETA
from experiments.paper.link import EXACT, LAGUERRE, SNR_DB, M, best_power, policies
from experiments.style import BLUE, COLOURS, GREEN, GREY, RED

_AT_M, _AT_SNR = f"Rayleigh fading, $m$ = {M}", f"Rayleigh fading, {SNR_DB} dB"
_AT_BOTH = f"{_AT_SNR}, $m$ = {M}"
_FROM_ZERO = (0, None)
_COLOUR = dict(zip(grids.PRINTED_THETAS, COLOURS, strict=False))
_LINE = dict(zip(grids.PRINTED_THETAS, ("-", "--", "-.", ":"), strict=True))


def _family(thetas: Sequence[float], x: np.ndarray, y: Callable[[float], ArrayLike]) -> list[Curve]:
    return [Curve(f"θ = {theta}", x, y(theta), _COLOUR[theta], _LINE[theta]) for theta in thetas]


def _best_rate(theta: ArrayLike = THETA, **arguments: Any) -> np.ndarray:
    return EXACT.best_variable(theta, **arguments).effective_rate


def _rates_by_theta(curves: list[Curve], log: str = "x") -> Panel:
    return Panel(
        _AT_BOTH, "theta", "best_effective_rate", curves, log, (None, None) if "y" in log else _FROM_ZERO
    )


def _lead(title: str, curve: Curve, reference: np.ndarray, marks: Sequence[Curve] = ()) -> Panel:
    lead = curve._replace(y=100 * (np.asarray(curve.y) / reference - 1))
    return Panel(title, "theta", "lead_percent", [lead, *marks], "x", legend="")


def _crossing(thetas: list[float]) -> list[Curve]:
    return [Curve(f"equal at θ = {theta:.3g}", theta, _best_rate(theta), GREY, "o") for theta in thetas]


def psi_by_eps() -> list[Panel]:
    thetas = grids.PRINTED_THETAS[1:]
    curves = _family(thetas, grids.EPS, lambda theta: EXACT.psi(theta, grids.EPS))
    best = EXACT.best_variable(thetas).eps
    curves.append(Curve("minimum", best, list(map(EXACT.psi, thetas, best)), GREY, "o"))
    return [
        Panel(_AT_BOTH, "eps", "psi", curves, y_range=(0, 1), legend="lower right"),
        Panel("The same on logarithmic axes", "eps", "psi", curves, "xy", legend=""),
    ]


def rate_by_eps() -> list[Panel]:
    curves = _family(grids.PRINTED_THETAS, grids.EPS, lambda theta: EXACT.variable(theta, grids.EPS))
    best = EXACT.best_variable(grids.PRINTED_THETAS)
    curves.append(Curve("maximum", best.eps, best.effective_rate, GREY, "o"))
    return [
        Panel(_AT_BOTH, "eps", "effective_rate", curves, y_range=_FROM_ZERO),
        Panel("The same on a logarithmic axis", "eps", "effective_rate", curves, "x", _FROM_ZERO, ""),
    ]


def rate_by_theta() -> list[Panel]:
    return [_rates_by_theta([Curve("best ε", THETA, _best_rate())])]


def eps_by_theta() -> list[Panel]:
    theta, curves, turns = np.geomspace(1e-4, 1, 145), [], []
    for link, colour, line in ((EXACT, BLUE, "-"), (LAGUERRE, RED, "--")):
        curves.append(Curve(link.name, theta, link.best_variable(theta).eps, colour, line))
        at = features.eps_minima(link) + features.eps_maxima(link)
        label = "turns at θ = " + " and ".join(f"{each:.3g}" for each in at)
        turns.append(Curve(label, at, link.best_variable(at).eps, colour, "o"))
    curves = [curve for pair in zip(curves, turns, strict=True) for curve in pair]
    return [Panel(_AT_BOTH, "theta", "eps_opt", curves, "x", (0, 0.025), "upper left")]


def rate_by_blocklength() -> list[Panel]:
    m, curves = grids.BLOCKLENGTH, []
    for theta in grids.BLOCKLENGTH_THETAS:
        curves.append(Curve(f"θ = {theta}", m, _best_rate(theta, m=m), _COLOUR[theta]))
        curves.append(Curve(f"θ = {theta}, ideal", m, EXACT.ideal(theta, m=m), _COLOUR[theta], "--"))
    return [Panel(_AT_SNR, "m", "best_effective_rate", curves, "x", (0, 0.9), "lower left")]


def rate_by_snr() -> list[Panel]:
    curves = _family(grids.SNR_THETAS, grids.SNR_DB, lambda theta: _best_rate(theta, snr_db=grids.SNR_DB))
    return [Panel(_AT_M, "snr_db", "best_effective_rate", curves, y_range=_FROM_ZERO)]


def eps_by_snr() -> list[Panel]:
    curves = _family(
        grids.SNR_THETAS, grids.SNR_DB, lambda t: EXACT.best_variable(t, snr_db=grids.SNR_DB).eps
    )
    return [Panel(_AT_M, "snr_db", "eps_opt", curves, "y")]


def _two_policies() -> list[Curve]:
    return [
        Curve("constant power", THETA, _best_rate()),
        Curve("Tang-Zhang power", THETA, _best_rate(power="tang-zhang"), RED, "--"),
    ]


def power_control() -> list[Panel]:
    return [_rates_by_theta(_two_policies())]


def rate_by_fixed_rate() -> list[Panel]:
    curves = _family(grids.PRINTED_THETAS, grids.RATE, lambda theta: EXACT.fixed(theta, grids.RATE))
    best = EXACT.best_fixed(grids.PRINTED_THETAS)
    curves.append(Curve("maximum", best.rate, best.effective_rate, GREY, "o"))
    return [Panel(_AT_BOTH, "rate", "effective_rate", curves, y_range=_FROM_ZERO)]


def fixed_and_variable() -> list[Panel]:
    curves = [
        Curve("variable rate", THETA, _best_rate()),
        Curve("fixed rate", THETA, EXACT.best_fixed(THETA).effective_rate, RED, "--"),
    ]
    return [_rates_by_theta(curves + _crossing(features.fixed_rate_overtakes(EXACT)), "xy")]


def fixed_rate_by_theta() -> list[Panel]:
    curves = [Curve("best fixed rate", THETA, EXACT.best_fixed(THETA).rate)]
    return [Panel(_AT_BOTH, "theta", "rate_opt", curves, "x", _FROM_ZERO)]


def two_codewords() -> list[Panel]:
    one = Curve("one codeword", THETA, _best_rate())
    two = Curve("two codewords", THETA, _best_rate(codewords=2), RED, "--")
    equal = _crossing(features.two_codewords_overtake(EXACT))
    return [
        _rates_by_theta([one, two, *equal], "xy"),
        _lead("Two codewords against one", two, _best_rate(), [dot._replace(y=0.0) for dot in equal]),
    ]


def three_policies() -> list[Panel]:
    theta, gain = 0.1, np.geomspace(1e-9, 10, 1001)
    tang_zhang, optimal = policies(theta, gain)
    powers = [
        Curve("constant power", gain, np.full_like(gain, 10 ** (SNR_DB / 10))),
        Curve("Tang-Zhang power", gain, tang_zhang, RED, "--"),
        Curve("optimal power", gain, optimal, GREEN, "-."),
    ]
    best = powers[-1]._replace(x=THETA[::2], y=best_power(THETA[::2]).effective_rate)
    return [
        Panel(f"The policies at θ = {theta}", "gain", "transmit_snr", powers, "xy"),
        _rates_by_theta([*_two_policies(), best], "xy"),
        _lead("Optimal power against Tang-Zhang", best, _best_rate(best.x, power="tang-zhang")),
    ]


def overview() -> list[Panel]:
    """The picture of the README."""
    curves, m = [], 200
    for snr_db, colour in zip((20, 10, 0), COLOURS, strict=False):
        link = {"m": m, "snr_db": snr_db}
        curves.append(Curve(f"{snr_db} dB", THETA, _best_rate(**link), colour))
        curves.append(Curve("ideal codes", THETA, EXACT.ideal(THETA, **link), colour, ":", snr_db == 0))
    title = f"What a Rayleigh link carries with codewords of {m} symbols"
    return [Panel(title, "theta", "best_effective_rate", curves, "x", _FROM_ZERO)]


# The paper's figures in its order, then ours.
FIGURES = (
    psi_by_eps,
    rate_by_eps,
    rate_by_theta,
    eps_by_theta,
    rate_by_blocklength,
    rate_by_snr,
    eps_by_snr,
    power_control,
    rate_by_fixed_rate,
    fixed_and_variable,
    fixed_rate_by_theta,
    two_codewords,
    three_policies,
)
SMALL_FIGURES = (eps_by_theta, overview)
