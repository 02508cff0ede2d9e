"""The checked specification of a sweep: its axes, its options, and what to compute at each point."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from fbljax.analysis.arguments import (
    as_arrays,
    choose_scheme,
    choose_traffic,
    describe,
    either,
    merged,
    require_affordable,
)
from fbljax.analysis.codes import require_offered
from fbljax.analysis.design.questions import question_for
from fbljax.analysis.design.targets import choose_sought, require_free_snr
from fbljax.analysis.optima import Optimum
from fbljax.analysis.rates import EffectiveRate
from fbljax.engine.link import Options
from fbljax.engine.running.questions import FLAGS, Question
from fbljax.model.codes.base import Code
from fbljax.model.codes.custom import CustomCode
from fbljax.model.codes.table import CodeTable
from fbljax.model.fading.base import Fading
from fbljax.model.fading.laws import Rayleigh
from fbljax.model.parameters import PARAMETERS, checked, one_number, rounded
from fbljax.model.schemes import Scheme
from fbljax.sweeps.doppler import with_slowest_chain
from fbljax.sweeps.labels import OPTIONS

_OPTIONAL = ("theta", "delay", "violation", "arrival_rate", "doppler", "bandwidth")


class Task(NamedTuple):
    """What is computed at each point."""

    scheme: type[Scheme]
    optimise: bool
    question: Question
    answers: tuple[str, ...]  # the first is the one that is differentiated and rechecked
    gradient: tuple[str, ...]

    @property
    def main(self) -> str:
        return self.answers[0]

    @property
    def results(self) -> dict[str, str]:
        """The names of the variables, and of each among the results of a kernel."""
        return {name: name for name in self.answers} | {
            f"grad_{x}": f"{self.main}/{x}" for x in self.gradient
        }


class Variant(NamedTuple):
    """One combination of the options. `constants` are the parameters of a law or code among several."""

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
        return np.dtype(bool) if result in FLAGS else self.dtype


def _require_axis(name: str, axis: np.ndarray) -> np.ndarray:
    if axis.ndim > 1:
        raise ValueError(f"{name} has shape {axis.shape}: it must be one value or a flat sequence of values")
    if not axis.size:
        raise ValueError(f"{name} is an empty axis: it must have at least one value")
    ordered = axis.ravel()
    if (ordered[1:] < ordered[:-1]).any():
        ordered = np.sort(ordered)
    repeats = ordered[1:][ordered[1:] == ordered[:-1]]
    if repeats.size:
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
            and (
                callable(value)
                or isinstance(value, CodeTable | CustomCode)
                or (isinstance(value, Fading) and value.data is not None)
            )
            else label
            for place, (label, value) in enumerate(zip(labels, choice, strict=True))
        ]
    )


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _gradient(names: str | Iterable[str] | None, numbers: dict[str, Any]) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else tuple(() if names is None else names)
    allowed = [name for name in numbers if not PARAMETERS[name].whole and name != "bandwidth"]
    allowed = ["correlation" if name == "doppler" else name for name in allowed]
    for name in names:
        if name not in allowed:
            raise ValueError(
                f"gradient = {name!r} is not valid: it must name a real-valued parameter of this sweep, "
                f"one of {', '.join(allowed)}"
            )
    return tuple(dict.fromkeys(names))


def _variant(
    scheme: type[Scheme], choices: dict[str, Any], several: list[str], given: dict[str, Any]
) -> Variant:
    """`several` names the options that are axes."""
    choices = with_slowest_chain(choices, given)
    with jax.enable_x64():
        options, _ = describe(scheme, choices)
    constants: dict[str, Any] = {}
    if "doppler" in given:
        constants["correlation"] = np.asarray(choices["fading"].correlation)
    for name in {"fading", "code"}.intersection(several):
        own = getattr(choices[name], "parameters", {})
        if any(map(np.ndim, own.values())):
            kind = "laws" if name == "fading" else "codes"
            raise ValueError(
                f"{name} = {choices[name]} is one of several {kind}, so its parameters cannot be axes"
            )
        constants |= {key: checked(key, x) for key, x in own.items()}
    return Variant(options, dict(sorted(constants.items())))


def _require_affordable(variant: Variant, axes: dict[str, np.ndarray]) -> None:
    """A user's policy must fit the smallest budget under every law of the sweep."""
    if variant.options.power.function:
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


def _sought(arguments: dict[str, Any]) -> str | None:
    """What a delay target is solved for, or None at a given theta."""
    target = [name for name in ("theta", "delay", "violation", "arrival_rate") if arguments[name] is not None]
    if target == ["theta"]:
        if arguments["traffic"] is not None:
            raise ValueError("traffic has no meaning at a given theta: it needs a delay target")
        return None
    if target[:1] != ["delay"] or len(target) == 1:
        raise ValueError(
            "give either theta, or both delay and violation, or delay and arrival_rate: got "
            f"{' and '.join(target) or 'none'}"
        )
    return choose_sought(arguments)


def specify(arguments: dict[str, Any]) -> Spec:
    """Check the arguments of `sweep`. Nothing the size of the grid is allocated."""
    choices = {name: arguments[name] for name in OPTIONS if name != "traffic"}
    sought = _sought(arguments)
    traffic, size = choose_traffic(arguments["traffic"])
    if sought:
        if _is_sequence(choices["clip"]):
            raise ValueError(
                "clip cannot be an axis of a delay target: negative rates are always clipped there"
            )
        choices = choices | {"clip": True}
    scheme, optimise, setting = choose_scheme(arguments, optimal_by_default=bool(sought))
    given = {name: arguments[name] for name in ("m", "codewords")} | setting | size
    given |= {name: arguments[name] for name in _OPTIONAL if arguments[name] is not None}
    if sought != "snr_db":
        given |= either(snr=arguments["snr"], snr_db=arguments["snr_db"])
    if "bandwidth" in given:
        one_number("bandwidth", given["bandwidth"])

    law: Any = Rayleigh() if choices["fading"] is None else choices["fading"]
    law = [Rayleigh() if one is None else one for one in law] if _is_sequence(law) else law
    choices = choices | {"fading": law, "code": "normal" if choices["code"] is None else choices["code"]}
    lists = {name: list(value) if _is_sequence(value) else [value] for name, value in choices.items()}
    several = [name for name, value in choices.items() if _is_sequence(value)]
    variants = [
        _variant(scheme, dict(zip(lists, combination, strict=True)), several, given)
        for combination in itertools.product(*lists.values())
    ]
    labels = {name: _require_axis(name, _labels(value)) for name, value in choices.items()}
    for name, model in choices.items():
        if isinstance(model, Fading | Code) and model.parameters:
            given = merged(given, model.parameters)
            labels[name] = np.array(model.family)
    for variant in variants:
        merged(given, variant.constants)
    if size:
        labels["traffic"] = np.array(type(traffic).__name__)

    axes = {name: checked(name, given[name]) for name in PARAMETERS if name in given}
    most = axes["codewords"].max(initial=1)
    if most > 2**53:
        raise ValueError(
            f"codewords = {most:.12g} is too large for a sweep's integer axis: the most is 2**53"
        )
    axes = {
        name: _require_axis(name, x.astype(int if PARAMETERS[name].whole else float))
        for name, x in axes.items()
    }
    for variant in variants:
        if sought == "snr_db":
            require_free_snr(variant.options.power.function)
        _require_affordable(variant, axes)
        require_offered(variant.options.code, axes.get("rate"))
    question = (
        question_for(sought, optimise, traffic) if sought else Optimum() if optimise else EffectiveRate()
    )
    task = Task(
        scheme,
        optimise,
        question,
        question.results(variants[0].options),
        _gradient(arguments["gradient"], axes),
    )
    return Spec(task, axes, labels, variants, _precision(arguments["dtype"], axes))
