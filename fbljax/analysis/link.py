"""From the public arguments to a checked description of one link."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbljax.model.fading import NEPERS_PER_DB, Fading, Rayleigh
from fbljax.model.parameters import PARAMETERS, checked, one_of
from fbljax.model.rules import Accurate, GaussLaguerre, Rule
from fbljax.model.schemes import FixedRate, Ideal, Scheme, VariableRate
from fbljax.numerics.batching import map_broadcast
from fbljax.numerics.special import log
from fbljax.numerics.trees import is_traced, pytree, static

Values = dict[str, Array]
SCHEMES: dict[str, type[Scheme]] = {"eps": VariableRate, "rate": FixedRate}


@pytree
class Link:
    """One operating point, all scalars."""

    scheme: Scheme
    log_snr: Array
    fading: Fading
    rule: Rule
    power: str = static("constant")

    def with_scheme(self, **changes: Any) -> Self:
        return replace(self, scheme=replace(self.scheme, **changes))


@pytree
class Options:
    """Everything about a link that is not a broadcast number. `fading` has no parameters here."""

    fading: Fading
    rule: Rule
    scheme: type[Scheme] = static(Ideal)
    fading_names: tuple[str, ...] = static(())
    power: str = static("constant")
    clip: bool = static(False)
    log_term: bool = static(False)

    def link(self, values: Values) -> Link:
        """The link at these values. One that a solver is to find may be missing."""
        zero = jnp.zeros_like(values["m"])
        name = self.scheme.parameter
        setting = self.scheme.setting_of(values[name]) if name in values else zero
        theta, codewords = values.get("theta", zero), values.get("codewords") if name else None
        scheme = self.scheme(theta, values["m"], codewords, setting, self.clip, self.log_term)
        log_snr = log(values["snr"]) if "snr" in values else values.get("snr_db", zero) * NEPERS_PER_DB
        fading = self.fading.with_parameters({name: values[name] for name in self.fading_names})
        return Link(scheme, log_snr, fading, self.rule, self.power)


def _flag(name: str, value: Any) -> bool:
    if is_traced(value):
        raise ValueError(f"{name} selects a formula, so it cannot be traced: make it a static argument")
    if not isinstance(value, int | np.bool_ | np.integer) or value not in (0, 1):
        raise ValueError(f"{name} = {value!r} is not valid: it must be True or False")
    return bool(value)


def describe(
    scheme: type[Scheme],
    numbers: dict[str, Any],
    *,
    fading: Fading | None = None,
    power: Any = "constant",
    clip: bool = False,
    log_term: bool = False,
    rule: Rule | None = None,
) -> tuple[Options, dict[str, Any]]:
    """Check the options, and gather the numbers with those of the fading law."""
    fading = Rayleigh() if fading is None else fading
    if not isinstance(fading, Fading):
        raise ValueError(f"fading = {fading!r} is not valid: it must be a law such as fbljax.Rayleigh()")
    if not isinstance(rule, Accurate | GaussLaguerre | None):
        raise ValueError(f"rule = {rule!r} is not valid: it must be None or fbljax.GaussLaguerre(n)")
    numbers = numbers | fading.parameters
    if type(numbers.get("codewords")) in (int, float) and numbers["codewords"] == 1:
        del numbers["codewords"]
    clip, log_term = _flag("clip", clip), _flag("log_term", log_term)
    if log_term and scheme is Ideal:
        raise ValueError("log_term corrects the rate of short codes, so it has no meaning for the ideal link")
    names, bare = tuple(sorted(fading.parameters)), fading.with_parameters({})
    clip = clip and scheme is VariableRate  # no other scheme has a negative rate
    return Options(bare, rule or Accurate(), scheme, names, power, clip, log_term), numbers


def either(**candidates: Any) -> dict[str, Any]:
    """The one argument of these that was given."""
    name = one_of(**candidates)
    return {name: candidates[name]}


def as_arrays(numbers: dict[str, Any]) -> dict[str, Any]:
    """Check the concrete numbers, and bring all to one floating type: float32 if any is and none is wider."""
    typed = [x.dtype for x in jax.tree.leaves(numbers) if hasattr(x, "dtype") and not jax.typeof(x).weak_type]
    widths = [dtype.itemsize for dtype in typed if jnp.issubdtype(dtype, jnp.floating)]
    dtype = np.dtype(np.float32) if max(widths, default=8) < 8 else jnp.result_type(float)
    arrays: dict[str, Any] = {}
    for name, value in numbers.items():
        if is_traced(value):
            arrays[name] = jnp.asarray(value).astype(dtype)
            continue
        exact = checked(name, value)
        with np.errstate(over="ignore"):
            arrays[name] = exact.astype(dtype, copy=False)
        if dtype != exact.dtype and not (fits := PARAMETERS[name].admits(arrays[name])).all():
            raise ValueError(
                f"{name} = {exact[~fits].flat[0]} leaves its range, {PARAMETERS[name].range}, when "
                'rounded to float32: call jax.config.update("jax_enable_x64", True) first'
            )
    try:
        np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items() if array.shape)
        raise ValueError(f"the shapes do not broadcast: {shapes}. For a grid, use fbljax.sweep") from None
    return arrays


def in_precision(options: Options, dtype: np.dtype) -> Options:
    return jax.tree.map(lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, options)


def _guarded(point: Callable[[Options, Values], Any], options: Options, values: Values) -> Any:
    """`point`, or NaN and False where a traced value is out of range. Derivatives there are NaN too."""
    valid = functools.reduce(jnp.logical_and, (PARAMETERS[name].admits(x) for name, x in values.items()))
    poison = jnp.where(valid, 1, jnp.nan).astype(values["m"].dtype)
    result = point(options, values)
    return jax.tree.map(lambda y: y & valid if y.dtype == bool else y * poison, result)


@functools.partial(jax.jit, static_argnames=("point", "batch"))
def evaluate(
    point: Callable[[Options, Values], Any], options: Options, values: Values, batch: int = 512
) -> Any:
    """`point` over the broadcast values."""
    options = in_precision(options, values["m"].dtype)
    return map_broadcast(functools.partial(_guarded, point, options), values, batch)
