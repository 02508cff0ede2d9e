"""The checked specification of a sweep: its axes, its options, and what to compute at each point."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from fbljax.analysis.evaluate import as_arrays, require_affordable
from fbljax.analysis.link import Options, choose_scheme, describe, either
from fbljax.model.fading import Fading
from fbljax.model.laws import Rayleigh
from fbljax.model.parameters import PARAMETERS, checked, rounded
from fbljax.model.schemes import Scheme


class Task(NamedTuple):
    """What is computed at each point."""

    scheme: type[Scheme]
    optimise: bool
    design: bool  # for a delay target in place of theta
    gradient: tuple[str, ...]

    @property
    def main(self) -> str:
        """The result that is differentiated and rechecked."""
        return "arrival_rate" if self.design else "effective_rate"

    @property
    def results(self) -> tuple[str, ...]:
        optimum = (f"{self.scheme.parameter}_opt",) * self.optimise
        others = ("theta", "feasible") if self.design else ("converged",) * self.optimise
        return (self.main, *optimum, *others, *(f"grad_{name}" for name in self.gradient))


class Variant(NamedTuple):
    """One combination of the options. `constants` are the parameters of a law that is one of several."""

    options: Options
    constants: dict[str, float]


@dataclass(frozen=True)
class Spec:
    """`numbers` and `labels` hold 0-d arrays for scalars and 1-d arrays for axes."""

    task: Task
    numbers: dict[str, np.ndarray]
    labels: dict[str, np.ndarray]
    variants: list[Variant]  # in C order over the axes among the labels
    dtype: np.dtype

    @property
    def sizes(self) -> dict[str, int]:
        """The dimensions of the result, in order."""
        return {name: axis.size for name, axis in (self.numbers | self.labels).items() if axis.ndim}

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    def dtype_of(self, result: str) -> np.dtype:
        return np.dtype(bool) if result in ("converged", "feasible") else self.dtype


def _require_axis(name: str, axis: np.ndarray) -> np.ndarray:
    if axis.ndim > 1:
        raise ValueError(f"{name} has shape {axis.shape}: it must be one value or a flat sequence of values")
    if not axis.size:
        raise ValueError(f"{name} is an empty axis: it must have at least one value")
    ordered = axis.ravel()
    if (ordered[1:] < ordered[:-1]).any():
        ordered = np.sort(ordered)
    if (repeats := ordered[1:][ordered[1:] == ordered[:-1]]).size:
        raise ValueError(
            f"{name} has the value {repeats[0]} more than once: the values of an axis must differ"
        )
    return axis


def _label(value: Any) -> Any:
    if isinstance(value, int | np.integer | np.bool_):
        return bool(value)
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    return "accurate" if value is None else str(value)


def _labels(choice: Any) -> np.ndarray:
    """Functions and measured laws that would look alike are told apart by their place in the list."""
    if not _is_sequence(choice):
        return np.array(_label(choice))
    labels = [*map(_label, choice)]
    return np.array(
        [
            f"{label} #{place + 1}"
            if labels.count(label) > 1
            and (callable(value) or (isinstance(value, Fading) and value.data is not None))
            else label
            for place, (label, value) in enumerate(zip(labels, choice, strict=True))
        ]
    )


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _gradient(names: str | Iterable[str] | None, numbers: dict[str, Any]) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else tuple(() if names is None else names)
    allowed = [name for name in numbers if not PARAMETERS[name].whole]
    for name in names:
        if name not in allowed:
            raise ValueError(
                f"gradient = {name!r} is not valid: it must name a real-valued parameter of this sweep, "
                f"one of {', '.join(allowed)}"
            )
    return tuple(dict.fromkeys(names))


def _variant(scheme: type[Scheme], choices: dict[str, Any], several_laws: bool) -> Variant:
    with jax.enable_x64():
        options, parameters = describe(scheme, {}, **choices)
    if several_laws and any(np.ndim(value) for value in parameters.values()):
        raise ValueError(
            f"fading = {choices['fading']} is one of several laws, so its parameters cannot be axes"
        )
    return Variant(options, parameters if several_laws else {})


def _require_affordable(variant: Variant, axes: dict[str, np.ndarray]) -> None:
    """A user's policy must fit the smallest budget under every law of the sweep."""
    if variant.options.power == "function":
        names = [name for name in variant.options.fading_names if name in axes]
        laws = dict(zip(names, np.ix_(*(axes[name].ravel() for name in names)), strict=True))
        least = {name: axes[name].min() for name in ("m", "snr", "snr_db") if name in axes}
        with jax.enable_x64():
            require_affordable(variant.options, as_arrays(laws | least | variant.constants))


def _precision(dtype: Any, axes: dict[str, np.ndarray]) -> np.dtype:
    """float64 or float32, in which every value must stay in its range."""
    try:
        name = None if dtype is None else np.dtype(dtype).name
    except (TypeError, ValueError):
        name = None
    if name not in ("float64", "float32"):
        raise ValueError(f'dtype = {dtype!r} is not valid: it must be "float64" or "float32"')
    for parameter, axis in axes.items():
        rounded(parameter, axis.astype(float, copy=False), np.dtype(name), "use float64")
    return np.dtype(name)


def specify(
    numbers: dict[str, Any], choices: dict[str, Any], *, ideal: bool, gradient: Any, dtype: Any = "float64"
) -> Spec:
    """Check the arguments of `sweep`. Nothing the size of the grid is allocated."""
    target = [name for name in ("theta", "delay", "violation") if numbers[name] is not None]
    if target not in (["theta"], ["delay", "violation"]):
        raise ValueError(
            f"give either theta, or both delay and violation: got {' and '.join(target) or 'none'}"
        )
    design = "delay" in target
    if design:
        if _is_sequence(choices["clip"]):
            raise ValueError(
                "clip cannot be an axis of a delay target: negative rates are always clipped there"
            )
        choices = choices | {"clip": True}
    scheme, optimise, setting = choose_scheme(
        numbers["eps"], numbers["rate"], ideal, optimal_by_default=design
    )
    given = {name: numbers[name] for name in (*target, "m", "codewords")}
    given |= either(snr=numbers["snr"], snr_db=numbers["snr_db"]) | setting

    law: Any = Rayleigh() if choices["fading"] is None else choices["fading"]
    law = [Rayleigh() if one is None else one for one in law] if _is_sequence(law) else law
    choices = choices | {"fading": law}
    lists = {name: list(value) if _is_sequence(value) else [value] for name, value in choices.items()}
    variants = [
        _variant(scheme, dict(zip(lists, combination, strict=True)), _is_sequence(law))
        for combination in itertools.product(*lists.values())
    ]
    labels = {name: _require_axis(name, _labels(value)) for name, value in choices.items()}
    if isinstance(law, Fading) and law.parameters:
        given |= law.parameters
        labels["fading"] = np.array(type(law).__name__)

    axes = {name: checked(name, given[name]) for name in PARAMETERS if name in given}
    if (most := axes["codewords"].max(initial=1)) > 2**53:
        raise ValueError(
            f"codewords = {most:.12g} is too large for a sweep's integer axis: the most is 2**53"
        )
    axes = {
        name: _require_axis(name, x.astype(int if PARAMETERS[name].whole else float))
        for name, x in axes.items()
    }
    for variant in variants:
        _require_affordable(variant, axes)
    task = Task(scheme, optimise, design, _gradient(gradient, axes))
    return Spec(task, axes, labels, variants, _precision(dtype, axes))
