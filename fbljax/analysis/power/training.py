"""Fitting a parametric power policy by gradient ascent."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from fbljax.analysis.arguments import as_arrays, choose_scheme, describe
from fbljax.analysis.doubts import warn_of_doubts
from fbljax.analysis.power.spline import spline_policy, spline_threshold
from fbljax.engine.link import Link, Options, Values
from fbljax.engine.methods.choice import rate_under
from fbljax.engine.running.questions import admitted
from fbljax.engine.solvers.budgets import OptimalPower, TangZhangPower, log_spend
from fbljax.model.fading.base import Fading
from fbljax.model.policies import Supplied
from fbljax.model.rules import GaussLaguerre
from fbljax.model.schemes import VariableRate
from fbljax.numerics.forks import require_compiler
from fbljax.numerics.functions import elementwise, user_function
from fbljax.numerics.special import q_function
from fbljax.numerics.trees import is_traced

_FIRST_BACKOFF = 2.5
_LEARNING_RATE = 0.1


class TrainedPolicy(NamedTuple):
    policy: Callable[[ArrayLike], Array]
    params: Any
    eps: Array
    effective_rate: Array
    history: Array


def _at_gain(function: Partial, params: Any, gain: Array) -> Array:
    return function(params, gain)


def _transmit_snr(policy: Supplied, gain: ArrayLike) -> Array:
    return jnp.exp(policy.log_power(jnp.log(jnp.asarray(gain, float))))


def _within_budget(link: Link, function: Partial, threshold: Partial | None, params: Any) -> Supplied:
    shape = Partial(elementwise, Partial(_at_gain, function, params))
    cutoff = jnp.log(threshold(params)) if threshold else None
    return Supplied(shape, link.log_snr - log_spend(link, Supplied(shape, 0.0, cutoff)), cutoff)


@partial(jax.jit, static_argnames=("optimizer", "steps"))
def _train(
    options: Options,
    values: Values,
    family: tuple | None,
    optimizer: optax.GradientTransformation | None,
    steps: int,
) -> TrainedPolicy:
    link = options.link(values)
    backoff = link.service.setting if "eps" in values else jnp.full_like(link.log_snr, _FIRST_BACKOFF)
    if family is None:
        start = link.with_service(setting=backoff)
        function, params = spline_policy(
            start, lax.stop_gradient(TangZhangPower().allocate(lax.stop_gradient(start)))
        )
        family = function, Partial(spline_threshold), params
    function, threshold, params = family
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps), b2=0.95)

    def loss(trained: tuple[Any, Array]) -> tuple[Array, Supplied]:
        policy = _within_budget(link, function, threshold, trained[0])
        return -rate_under(link if "eps" in values else link.with_service(setting=trained[1]), policy), policy

    def step(state: tuple, _: None) -> tuple[tuple, Array]:
        trained, memory, best = state
        (value, policy), slope = jax.value_and_grad(loss, has_aux=True)(trained)
        best = jax.tree.map(partial(jnp.where, value < best[0]), (value, trained, policy), best)
        # Rates span decades, so an optimiser is given the gradient of the rate relative to its best so far.
        slope = jax.tree.map(lambda x: x / (jnp.abs(best[0]) + 1e-6), slope)
        updates, memory = optimizer.update(slope, memory, trained)
        return (optax.apply_updates(trained, updates), memory, best), -value

    trained = (params, backoff)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(loss, trained)[1])
    state = (trained, optimizer.init(trained), (jnp.full_like(backoff, jnp.inf), trained, blank))
    (*_, (value, (params, backoff), policy)), history = lax.scan(step, state, length=steps)
    eps = values.get("eps", q_function(backoff))
    result = TrainedPolicy(Partial(_transmit_snr, policy), params, eps, -value, history)
    return jax.tree.map(lambda y: y * jnp.where(admitted(values), 1, jnp.nan).astype(y.dtype), result)


def _family(policy: Any, params: Any, threshold: Any, dtype: np.dtype) -> tuple | None:
    if policy is None and params is None and threshold is None:
        return None
    if not callable(policy) or params is None:
        raise ValueError("give both policy, a function of (params, gain), and params, its starting values")
    params = jax.tree.map(lambda x: jnp.asarray(x, dtype), params)
    user_function("policy", lambda gain: policy(params, gain))
    # Fresh lambdas: a compilation from before the functions' globals changed must not be reused.
    return Partial(lambda p, z: policy(p, z)), Partial(lambda p: threshold(p)) if threshold else None, params


def train_policy(
    policy: Callable[[Any, Array], Array] | None = None,
    params: Any = None,
    *,
    theta: float,
    m: float,
    snr: float | None = None,
    snr_db: float | None = None,
    eps: float | None = None,
    codewords: int = 1,
    fading: Fading | None = None,
    clip: bool = False,
    log_term: bool = False,
    rule: GaussLaguerre | None = None,
    threshold: Callable[[Any], Array] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 400,
) -> TrainedPolicy:
    """Fit a parametric power policy, and `eps` unless it is given, to one link of `effective_rate`.

    Args:
        policy: `policy(params, gain)`, a transmit power >= 0 in any unit. At every step it is scaled to spend
            exactly `snr`. The default is a threshold and a spline.
        params: a pytree of starting values.
        threshold: `threshold(params)`, a gain up to which the transmitter is silent. A jump inside `policy`
            has no gradient, so one that is to be trained belongs here.
        optimizer: an optax optimiser; by default Adam, with a rate that decays from 0.1.
        steps: the number of updates.

    Returns:
        From the best step, `.policy(gain)` as a linear transmit SNR, `.params`, `.eps` and `.effective_rate`;
        and `.history`, the effective rate at every step.
    """
    # The default family, and any with memory, is refused where the optimum is.
    has_memory = isinstance(fading, Fading) and fading.chain() is not None
    arguments = locals() | {"power": "optimal" if policy is None or has_memory else "constant"}
    options, numbers = describe(VariableRate, arguments)
    scheme, _, setting = choose_scheme(arguments, optimal_by_default=True)
    if scheme is not VariableRate:
        raise ValueError(f"eps = {eps!r} has no meaning here: a policy is trained together with one eps")
    values = as_arrays(numbers | setting)
    for name, value in values.items():
        if value.ndim:
            raise ValueError(f"{name} has shape {value.shape}: a policy is trained for one link at a time")
    if isinstance(steps, bool) or not isinstance(steps, Integral) or steps < 1:
        raise ValueError(f"steps = {steps!r} is out of range: it must be an integer >= 1")
    require_compiler("train_policy")
    dtype = values["m"].dtype
    with jax.enable_x64(dtype == np.float64), jax.numpy_rank_promotion("allow"):
        family = _family(policy, params, threshold, dtype)
        result = _train(options.in_precision(dtype), values, family, optimizer, int(steps))
    if not is_traced(result) and not np.isfinite(result.history).all():
        raise ValueError(
            f"the rate is undefined from step {np.isfinite(result.history).argmin()}: policy must stay "
            ">= 0, be positive at some gain and have a finite gradient. Constrain it, or lower the "
            "learning rate"
        )
    warn_of_doubts(replace(options, power=OptimalPower()), values | {"eps": result.eps})
    return result
