"""A sweep's check on itself: a few points again, one by one, with more nodes, in float64."""

import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from fbljax.analysis.doubts import warn_of_doubts
from fbljax.engine.link import Options
from fbljax.engine.methods.atoms import graded_rules
from fbljax.engine.running.concrete import compute_points, for_host
from fbljax.engine.running.devices import Arrays
from fbljax.model.fading.base import Discrete
from fbljax.model.fading.empirical import Empirical
from fbljax.model.rules import Accurate
from fbljax.numerics.arrays import on_host
from fbljax.numerics.threads import in_background
from fbljax.sweeps.doppler import on_chains
from fbljax.sweeps.plan import Plan
from fbljax.sweeps.store.chunks import Tally

_CORNERS, _INTERIOR = 64, 8
_HEAD_START = 0.005  # seconds
_SMALL_RATE = 1e-3  # errors are relative to |rate| plus this, as in "1e-8 relative + 1e-11"
_SMALL = {"snr_db": 10.0, "violation": 1.0}
_MAIN_RANGE = {
    "theta": (0, 1),
    "m": (10, 1e5),
    "snr_db": (-20, 40),
    "snr": (1e-2, 1e4),
    "eps": (1e-9, 0.9),
    "rate": (1e-3, 12),
    "codewords": (1, 4),
    "shape": (0.5, 50),
    "k": (0, 100),
    "k_db": (-200, 20),
    "sigma_db": (1, 12),
    "branches": (1, 8),
}
Reader = Callable[[str, tuple], np.ndarray]  # a result, by name, at indices along `plan.dims`
_CALLER = 3  # the stack level of the user's call


class Sample(NamedTuple):
    """Points of one variant. `finer` is None if they were plain sums already, which no rule refines."""

    values: Arrays
    place: tuple[np.ndarray, ...]  # along `plan.dims`
    finer: Arrays | None


def _indices(axes: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Along each axis, the places of the grid's corners and of some points inside."""
    random = np.random.default_rng(0)
    corners = np.array(
        list(itertools.product(*(sorted({x.argmin(), x.argmax()}) for x in axes.values()))), int
    )
    inside = random.integers([x.size for x in axes.values()], size=(_INTERIOR, len(axes)))
    points = dict.fromkeys(
        map(tuple, np.concatenate([random.permutation(corners)[:_CORNERS], inside]).tolist())
    )
    return dict(zip(axes, np.array(list(points)).T, strict=True))


def _is_exact_sum(options: Options, values: Arrays) -> bool:
    """Whether a mean under a discrete law is a sum over all its gains."""
    with on_host():
        link = for_host(options).link(values)
        return not link.has_memory and graded_rules(link) is None


def _sample(plan: Plan, number: int, read: Reader | None = None) -> Sample:
    """With the sweep's results to `read`, a search for theta starts from the one that it found."""
    spec = plan.spec
    options, constants = spec.variants[number]
    job = plan.jobs[number]
    index = _indices({name: x.reshape(-1) for name, x in plan.numbers.items()})
    values = {name: x.reshape(-1)[index[name]].astype(float) for name, x in plan.numbers.items()}
    values |= {name: np.full(values["m"].shape, float(x)) for name, x in constants.items()}
    values = on_chains(spec.task.question, options, values)
    index |= {name: np.full(values["m"].shape, i) for name, i in plan.variant_place(number).items()}
    place = tuple(index[name] for name in plan.dims)
    is_plain = not (job.kernel.method or spec.task.optimise) and spec.dtype == float
    if is_plain and isinstance(options.fading, Discrete) and _is_exact_sum(options, values):
        return Sample(values, place, None)
    start = {}
    if read and not options.power.may_starve:
        start["theta"] = np.nan_to_num(read("theta", place) + 0 * values["m"], nan=1e30)
    options = replace(options, rule=Accurate(refinement=2))
    finer = compute_points(
        spec.task.question, options, values | start, spec.task.answers, (), job.redo_backend
    )
    return Sample(values, place, finer)


@contextmanager
def sampling(plan: Plan) -> Iterator[Callable[[Reader], Iterator[Sample]]]:
    """A sample of each variant. Unless it needs the sweep's results, it is computed beside the sweep."""
    variants = range(len(plan.spec.variants))
    if "theta" in plan.spec.task.answers:
        yield lambda read: (_sample(plan, number, read) for number in variants)
        return
    # The interpreter is first left to the sweep, until its kernels run.
    calls: list[Callable[[], Sample | None]] = [partial(time.sleep, _HEAD_START)] * ("jax" in plan.backend)
    calls += [partial(_sample, plan, number) for number in variants]
    with in_background(calls) as results:
        samples = (sample for sample in results if sample is not None)
        yield lambda _: samples


def _tolerance(plan: Plan, options: Options, values: Arrays, size: np.ndarray) -> np.ndarray:
    if plan.spec.dtype == np.float32 or options.power.follows_setting:
        return 1e-3 * size + 9e-6
    ranges = [
        (low <= values[k]) & (values[k] <= high) for k, (low, high) in _MAIN_RANGE.items() if k in values
    ]
    best = (
        1e-8 if plan.spec.task.main in ("effective_rate", "arrival_rate") and "bits" not in values else 1e-6
    )
    best = 1e-6 if isinstance(options.fading, Empirical) or options.slowest else best
    tolerance = np.where(np.all(ranges, axis=0), best * size, 1e-5 * size - 9e-9)
    spare = options.code.bit_tolerance / values["m"] * plan.spec.task.main.endswith("rate")
    return np.maximum(tolerance, np.maximum(options.code.accuracy * size, spare))


def _compared(main: str, got: np.ndarray, exact: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The error, and the size that it is relative to. A violation is compared by its logarithm."""
    if main == "violation":
        got, exact = (np.log(np.maximum(x, np.finfo(got.dtype).tiny * 1e6)) for x in (got, exact))
    with np.errstate(invalid="ignore"):
        error = np.where(got == exact, 0, np.nan_to_num(np.abs(got - exact), nan=np.inf))
    return error, np.nan_to_num(np.abs(exact), posinf=0) + _SMALL.get(main, _SMALL_RATE)


def recheck(
    plan: Plan, samples: Callable[[Reader], Iterator[Sample]], read: Reader
) -> dict[str, float | int | str]:
    """The attributes that record the error."""
    task = plan.spec.task
    errors, scales, excesses, places = [], [], [], []
    for (options, _), (values, place, finer) in zip(plan.spec.variants, samples(read), strict=True):
        results = finer or {name: np.reshape(read(name, place), -1) for name in task.answers}
        got, exact = read(task.main, place), results[task.main]
        found = {name.removesuffix("_opt"): x for name, x in results.items() if x.dtype != bool}
        with jax.enable_x64():
            warn_of_doubts(options, values | found, _CALLER + 1)
        error, size = _compared(task.main, got, exact)
        errors.append(error)
        scales.append(size)
        excesses.append(error / _tolerance(plan, options, values, size))
        places.append(", ".join(f"{name} = {x[excesses[-1].argmax()]:.6g}" for name, x in values.items()))
    return {
        "checked_points": int(np.size(errors)),
        "max_absolute_error": float(np.max(errors)),
        "max_relative_error": float(np.max(np.divide(errors, scales))),
        "worst_point": places[np.max(excesses, axis=1).argmax()],
        "accuracy_met": int(np.max(excesses) <= 1),
    }


def warn(attrs: dict, tally: Tally) -> None:
    """One warning for each kind of trouble."""
    points = tally["points"]
    if not attrs["accuracy_met"]:
        cause = ". The default rule is accurate where this one is not" if "Gauss" in attrs["rule"] else ""
        cause = cause or (". float64 is more accurate" if attrs["dtype"] == "float32" else "")
        warnings.warn(
            f"the promised accuracy is missed: a finer quadrature rule differs by a relative error of up to "
            f"{attrs['max_relative_error']:.1e}, worst at {attrs['worst_point']}{cause}",
            stacklevel=_CALLER,
        )
    messages = {
        "undefined": "have no finite result",
        "unconverged": "did not converge; `converged` marks them",
        "negative": "have a negative effective rate, because the coding rate is negative in deep fades. "
        "clip=True (--clip) counts such rates as zero",
    }
    for kind, message in messages.items():
        if tally[kind]:
            warnings.warn(f"{tally[kind]:,} of {points:,} points {message}", stacklevel=_CALLER)
