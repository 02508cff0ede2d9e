"""A Doppler shift in a sweep. The axis is the shift, and each point's correlation follows from its target."""

import warnings
from typing import Any

import jax
import numpy as np

from fbljax.analysis.arguments import evaluate
from fbljax.analysis.design.doppler import (
    MATCHED_BY,
    RATES,
    STRICTNESS,
    Numbers,
    chains,
    completed,
    moving_law,
    unknown_of,
)
from fbljax.engine.link import Options
from fbljax.engine.running.questions import Question
from fbljax.model.parameters import PARAMETERS, checked

_PROBES = 5  # values of each axis, at which the slowest chain is looked for
_ROOM = 0.7  # of its 1 − correlation, for the points between those
_UNKNOWNS = {"arrival_rate": np.array([RATES[0], 1, 12]), "violation": np.exp(-np.geomspace(*STRICTNESS, 8))}


def _probes(name: str, values: Any) -> np.ndarray:
    axis = np.unique(checked(name, values))
    return np.unique(axis[np.linspace(0, axis.size - 1, min(_PROBES, axis.size)).astype(int)])


def with_slowest_chain(choices: dict[str, Any], given: Numbers) -> dict[str, Any]:
    """The choices of one variant. With a shift, its law gets about the highest correlation of any point.

    That only sizes the quadrature: `on_chains` gives each point its own.
    """
    if "doppler" not in given:
        return choices
    law = moving_law(choices["fading"], given["doppler"])
    if "correlation" in law.parameters:
        raise ValueError(f"give one of doppler and the law's correlation: fading is {law}")
    axes = {name: _probes(name, x) for name, x in (given | law.parameters).items() if name in MATCHED_BY}
    if unknown := unknown_of(axes):
        axes[unknown] = _UNKNOWNS[unknown]
    slowest = chains(dict(zip(axes, np.ix_(*axes.values()), strict=True)))[0].max(initial=0)
    slowest = min(1 - (1 - slowest) * _ROOM, PARAMETERS["correlation"].high)
    return choices | {"fading": law.with_parameters(law.parameters | {"correlation": float(slowest)})}


def _replaced(values: Numbers, correlation: np.ndarray, delay_share: np.ndarray) -> Numbers:
    changed = {name: x for name, x in values.items() if name != "doppler"} | {"correlation": correlation}
    return changed | ({"delay": values["delay"] * delay_share} if "delay" in values else {})


def shaped_like_chains(values: Numbers) -> Numbers:
    """Values with the shapes that `on_chains` would give, to plan by. Nothing is computed."""
    if "doppler" not in values:
        return values
    shapes = [x.shape for name, x in values.items() if name in MATCHED_BY or unknown_of(values)]
    blank = np.broadcast_to(0.0, np.broadcast_shapes(*shapes))
    changed = {name: x for name, x in values.items() if name != "doppler"}
    return changed | {name: blank for name in ("correlation", "delay") if name in values}


def on_chains(question: Question, options: Options, values: Numbers) -> Numbers:
    """The values of some points, with any Doppler shift replaced by the chains that stand in for it."""
    if "doppler" not in values:
        return values

    def find(guess: Numbers) -> np.ndarray:
        with jax.enable_x64():
            results = evaluate(question, options, _replaced(values, *chains(guess)))
        return np.asarray(results[question.results(options)[0]])

    correlation, delay_share = chains(completed(values, find))
    if "delay" not in values and (delay_share < 1).any():
        warnings.warn(
            "at the largest theta, Clarke's model is slower than any chain, so the effective rate is too "
            "high there. A delay target (delay and violation) has no such limit",
            stacklevel=2,
        )
    correlation = np.broadcast_to(correlation, shaped_like_chains(values)["correlation"].shape)
    return _replaced(values, correlation.copy(), np.broadcast_to(delay_share, correlation.shape))
