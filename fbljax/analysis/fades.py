"""The warning that a result from measured gains rests on a handful of them."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fbljax.analysis.arguments import evaluate
from fbljax.engine.link import Link, Options, Values
from fbljax.engine.point import rate_under
from fbljax.engine.power.budgets import TangZhangPower
from fbljax.engine.running.questions import Question
from fbljax.model.codes import Snr
from fbljax.model.fading.empirical import Empirical
from fbljax.model.parameters import PARAMETERS
from fbljax.numerics.arrays import join, xp
from fbljax.numerics.special import log_add
from fbljax.numerics.trees import is_traced

_MOST_POINTS = 64
_FIRST_ATOMS = 8
_OF_THE_TARGET = ("arrival_rate", "violation")


@dataclass(frozen=True)
class _ShareOfDeepest(Question):
    """The part of Ψ that the law's handful of deepest fades contributes."""

    def results(self, options: Options) -> tuple[str, ...]:
        return ("share",)

    def at_points(self, link: Link, values: Values) -> tuple:
        assert isinstance(link.fading, Empirical)
        service, policy, (u, log_weights) = link.service, link.power.allocate(link), link.atoms()
        mass = xp.minimum(xp.cumsum(xp.exp(log_weights[:_FIRST_ATOMS]), 0), link.fading.handful())
        log_psi = log_add(
            service.log_floor(), service.log_excess(Snr.from_log(policy.received(u[:_FIRST_ATOMS])))
        )
        shares = xp.exp(xp.minimum(log_psi + service.a * rate_under(link, policy), 50))
        return ((join(mass[:1], mass[1:] - mass[:-1]) * shares).sum(0),)


def warn_of_few_fades(options: Options, numbers: dict[str, Any], stacklevel: int = 3) -> None:
    """Look at some of the points, the first and last included. Traced ones cannot be looked at."""
    if not isinstance(options.fading, Empirical) or options.fading.chain() or is_traced((options, numbers)):
        return
    numbers = {name: x for name, x in numbers.items() if name in PARAMETERS and name not in _OF_THE_TARGET}
    columns = dict(zip(numbers, np.broadcast_arrays(*map(np.asarray, numbers.values())), strict=True))
    usable = np.flatnonzero(
        np.all([np.isfinite(x) & ((x > 0) | (k != "eps")) for k, x in columns.items()], axis=0)
    )
    if not usable.size:
        return
    count = 1 if usable.size == 1 else _MOST_POINTS
    picks = usable[np.linspace(0, usable.size - 1, count).round().astype(int)]
    points = {name: x.flat[picks] for name, x in columns.items()}
    if options.power.follows_setting:  # Tang-Zhang's policy treats deep fades alike, and costs far less
        options = replace(options, power=TangZhangPower())
    [shares] = evaluate(_ShareOfDeepest(), options, points).values()
    if not is_traced(shares) and (shares := np.nan_to_num(shares)).max() > 0.5:
        place = ", ".join(f"{name} = {x[shares.argmax()]:.4g}" for name, x in points.items())
        warnings.warn(
            f"the result rests on a handful of the deepest fades in the trace: they make up "
            f"{shares.max():.0%} of the average at {place}. Another trace of the same channel could give "
            "quite another number: measure for longer, or fit a fading law",
            stacklevel=stacklevel,
        )
