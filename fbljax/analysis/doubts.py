"""Warnings that a result rests on what was hardly measured: a trace's deepest fades, or a curve's end."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fbljax.analysis.arguments import evaluate
from fbljax.engine.link import Link, Options, Values
from fbljax.engine.methods.choice import rate_at_points, rate_under
from fbljax.engine.running.questions import Question
from fbljax.engine.solvers.budgets import TangZhangPower
from fbljax.model.codes.base import Snr
from fbljax.model.codes.table import CodeTable
from fbljax.model.fading.empirical import Empirical
from fbljax.model.parameters import PARAMETERS
from fbljax.numerics.arrays import join, xp
from fbljax.numerics.special import log_add
from fbljax.numerics.trees import is_traced

_MOST_POINTS = 64
_FIRST_ATOMS = 8
_OF_THE_TARGET = ("arrival_rate", "violation")
_NOTABLE = 0.01  # a change of the result


class CodeWarning(UserWarning):
    """A result goes beyond what a table of codes has measured."""


@dataclass(frozen=True)
class _Rate(Question):
    def results(self, options: Options) -> tuple[str, ...]:
        return ("effective_rate",)

    def at_points(self, link: Link, values: Values) -> tuple:
        return (rate_at_points(link),)


@dataclass(frozen=True)
class _ShareOfDeepest(Question):
    """The part of Ψ that the law's handful of deepest fades contributes."""

    def results(self, options: Options) -> tuple[str, ...]:
        return ("share",)

    def at_points(self, link: Link, values: Values) -> tuple:
        assert isinstance(link.fading, Empirical)
        service, policy, (u, log_weights) = link.service, link.power.allocate(link), link.atoms()
        mass = xp.minimum(xp.cumsum(xp.exp(log_weights[:_FIRST_ATOMS]), 0), link.fading.deepest_fades_share())
        log_psi = log_add(
            service.log_floor(), service.log_excess(Snr.from_log(policy.received(u[:_FIRST_ATOMS])))
        )
        shares = xp.exp(xp.minimum(log_psi + service.a * rate_under(link, policy), 50))
        return ((join(mass[:1], mass[1:] - mass[:-1]) * shares).sum(0),)


def _some_points(numbers: dict[str, Any]) -> dict[str, np.ndarray]:
    """The first and last among them, or none."""
    numbers = {name: x for name, x in numbers.items() if name in PARAMETERS and name not in _OF_THE_TARGET}
    columns = dict(zip(numbers, np.broadcast_arrays(*map(np.asarray, numbers.values())), strict=True))
    usable = np.flatnonzero(
        np.all([np.isfinite(x) & ((x > 0) | (k != "eps")) for k, x in columns.items()], axis=0)
    )
    if not usable.size:
        return {}
    count = 1 if usable.size == 1 else _MOST_POINTS
    picks = usable[np.linspace(0, usable.size - 1, count).round().astype(int)]
    return {name: x.flat[picks] for name, x in columns.items()}


def _place(points: dict[str, np.ndarray], index: Any) -> str:
    return ", ".join(f"{name} = {x[index]:.4g}" for name, x in points.items())


def _few_fades(options: Options, points: dict[str, np.ndarray]) -> str:
    if options.power.follows_setting:  # Tang-Zhang's policy treats deep fades alike, and costs far less
        options = replace(options, power=TangZhangPower())
    [shares] = evaluate(_ShareOfDeepest(), options, points).values()
    if is_traced(shares) or (shares := np.nan_to_num(shares)).max() <= 0.5:
        return ""
    return (
        f"the result rests on a handful of the deepest fades in the trace: they make up {shares.max():.0%} "
        f"of the average at {_place(points, shares.argmax())}. Another trace of the same channel could give "
        "quite another number: measure for longer, or fit a fading law"
    )


def _carried_over(table: CodeTable, points: dict[str, np.ndarray]) -> str:
    lengths = points["m"] / points.get("codewords", 1)
    if (np.abs(np.log(np.divide.outer(lengths, table.lengths))) < 0.01).all():
        return ""
    own, used = (
        " to ".join(dict.fromkeys(f"{x:.4g}" for x in (y.min(), y.max()))) for y in (table.lengths, lengths)
    )
    return (
        f"the curves of {table} are for codewords of {own} channel uses, and are carried over to {used} by "
        "their gap to the normal approximation. A real code of that length can have another gap"
    )


def _unmeasured(table: CodeTable, question: Question, options: Options, points: dict[str, np.ndarray]) -> str:
    """The answer is compared with that for the worst curves that the measurements allow."""
    if np.isinf(table.measured).all():
        return ""
    found = [evaluate(question, replace(options, code=code), points) for code in (table, table.as_measured())]
    if is_traced(found):
        return ""
    hoped, worst = (np.array([*results.values()]) for results in found)
    changes = np.nan_to_num(np.abs(hoped - worst) / (np.maximum(hoped, worst) + 1e-300)).max(0)
    if changes.max() <= _NOTABLE:
        return ""
    return (
        f"the result rests on parts of the error curves that were not measured: if the codes are no better "
        f"there than where their measurements end, it changes by {changes.max():.0%} at "
        f"{_place(points, changes.argmax())}. Measure over a wider range of SNR, with more trials"
    )


def warn_of_doubts(
    options: Options, numbers: dict[str, Any], stacklevel: int = 3, question: Question | None = None
) -> None:
    """Look at some points' effective rate, or their answer to another `question`. Traced ones are passed."""
    is_trace = isinstance(options.fading, Empirical) and not options.fading.chain() and question is None
    if not (is_trace or isinstance(options.code, CodeTable)) or is_traced((options, numbers)):
        return
    if not (points := _some_points(numbers)):
        return
    if is_trace and (doubt := _few_fades(options, points)):
        warnings.warn(doubt, stacklevel=stacklevel)
    if isinstance(options.code, CodeTable):
        doubts = (
            _carried_over(options.code, points),
            _unmeasured(options.code, question or _Rate(), options, points),
        )
        for doubt in filter(None, doubts):
            warnings.warn(doubt, CodeWarning, stacklevel=stacklevel)
