"""Running a function of one link over the public, broadcast arguments."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbljax.analysis.averaging import deepest_gain
from fbljax.analysis.link import Options, Values, in_precision
from fbljax.analysis.power import is_affordable, supplied_spend
from fbljax.model.parameters import PARAMETERS, checked, rounded
from fbljax.model.schemes import Ideal
from fbljax.numerics import compiled
from fbljax.numerics.batching import map_broadcast
from fbljax.numerics.trees import is_traced, with_new_views

Point = Callable[[Options, Values], Any]

_USE_FLOAT64 = 'pass float64 values, after jax.config.update("jax_enable_x64", True)'
_NODES_AT_ONCE = 2**19


def as_arrays(numbers: dict[str, Any]) -> dict[str, Any]:
    """Check the concrete numbers, and bring all to one floating type: float32 if any is and none is wider."""
    typed = [
        x.dtype
        for x in jax.tree.leaves(numbers)
        if isinstance(getattr(x, "dtype", None), np.dtype) and not getattr(x, "weak_type", False)
    ]
    widths = [dtype.itemsize for dtype in typed if jnp.issubdtype(dtype, jnp.floating)]
    dtype = np.dtype(np.float32) if max(widths, default=8) < 8 else jnp.result_type(float)
    arrays: dict[str, Any] = {}
    for name, value in numbers.items():
        if is_traced(value):
            arrays[name] = jnp.asarray(value).astype(dtype)
            continue
        arrays[name] = rounded(name, checked(name, value), dtype, _USE_FLOAT64)
    try:
        np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items() if array.shape)
        raise ValueError(f"the shapes do not broadcast: {shapes}. For a grid, use fbljax.sweep") from None
    return arrays


def guarded(point: Point, options: Options, values: Values) -> Any:
    """`point`, or NaN and False where a traced value is out of range. Derivatives there are NaN too."""
    valid = functools.reduce(jnp.logical_and, (PARAMETERS[name].admits(x) for name, x in values.items()))
    if options.power == "function" and point is not _spend:
        valid &= _spend(*jax.lax.stop_gradient((options, values)))[2]
    poison = jnp.where(valid, 1, jnp.nan).astype(values["m"].dtype)
    return jax.tree.map(
        lambda y: y & valid if jnp.result_type(y) == jnp.bool_ else y * poison, point(options, values)
    )


@functools.partial(jax.jit, static_argnames=("point", "batch"))
def _vectorised(options: Options, values: Values, point: Point, batch: int) -> Any:
    options = in_precision(options, values["m"].dtype)
    return map_broadcast(functools.partial(guarded, point, options), values, batch)


def _spend(options: Options, values: Values) -> tuple[Array, Array, Array]:
    link = options.link(values)
    spend = supplied_spend(link)
    return spend, jnp.exp(link.log_snr), is_affordable(link, spend)


def require_affordable(options: Options, values: dict[str, Any]) -> None:
    """Refuse a user's power policy that overspends, unless tracing hides it."""
    if options.power != "function":
        return
    channel = {name: x for name, x in values.items() if name in ("snr", "snr_db", *options.fading_names)}
    plain = replace(options, scheme=Ideal, clip=False, log_term=False)
    results = _vectorised(plain, channel | {"m": np.ones((), values["m"].dtype)}, _spend, 16)
    if is_traced((results, channel)):
        return
    spend, budget, affordable = (np.ravel(x) for x in results)
    if np.isnan(spend).any():
        raise ValueError("power returns a negative or undefined transmit SNR at some gain: it must be >= 0")
    if np.isinf(spend).any():
        raise ValueError(
            "power overspends the budget, or cannot be shown not to: its mean transmit SNR is inf, or comes "
            f"from gains below exp({deepest_gain(results[0].ravel()[0]):.0f}), where it cannot be called"
        )
    if not affordable.all():
        worst = np.argmax(spend / budget)
        raise ValueError(
            f"power overspends the budget: its mean transmit SNR is {spend[worst]:.7g} "
            f"({10 * np.log10(spend[worst]):.2f} dB), and snr allows {budget[worst]:.7g} "
            f"({10 * np.log10(budget[worst]):.2f} dB)"
        )


def evaluate(point: Point, options: Options, numbers: dict[str, Any], nodes: int | None = None) -> Any:
    """`point` over the broadcast numbers. `nodes` is how many gains it holds at once, if not the usual."""
    options, values = with_new_views((options, as_arrays(numbers)))
    require_affordable(options, values)
    batch = max(_NODES_AT_ONCE // (nodes or options.nodes), 1)
    return compiled.call(_vectorised, options, values, point=point, batch=batch)
