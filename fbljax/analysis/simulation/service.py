"""The link that feeds a simulated queue: how it is tuned, and what it delivers in one block.

The simulation counts traffic in blocks of arrivals, m·arrival_rate bits, so that a backlog is also a delay.
In that unit theta becomes the `exponent` theta·m·arrival_rate, per block.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.optimize import brentq

from fbljax.analysis.averaging import deepest_gain, rate_under
from fbljax.analysis.link import Options, Values
from fbljax.analysis.optima import best_setting
from fbljax.analysis.power import allocate
from fbljax.model.coding import capacity
from fbljax.model.fixed_rate import FixedRate
from fbljax.model.policies import Policy, Supplied
from fbljax.model.schemes import Ideal, Scheme
from fbljax.model.variable_rate import VariableRate
from fbljax.numerics.quadrature import NOTHING
from fbljax.numerics.special import log_add, log_q

# The ln of the exponents tried, from below. The last one's bound is still one, though not the tightest.
_LOG_EXPONENTS = np.linspace(math.log(1e-12), math.log(500), 35)


class Blocks(NamedTuple):
    """For each gain: the backlog's drawn change, its mean, and ln E[exp(tilt·change)] before tilting."""

    change: Any
    mean_change: Any
    log_moment: Any


def _codeword(scheme: Scheme, x: Array) -> tuple[Array, Array, Array]:
    """The rate sent at the received SNR exp(x), and ln of the chances that a codeword is lost and decoded."""
    if isinstance(scheme, Ideal):
        return capacity(x), jnp.full_like(x, NOTHING), jnp.zeros_like(x)
    if isinstance(scheme, VariableRate):
        return scheme.rate(x), log_q(scheme.setting), log_q(-scheme.setting)
    if isinstance(scheme, FixedRate):
        return scheme.setting, log_q(scheme.backoff(x)), log_q(-scheme.backoff(x))
    raise ValueError(f"the scheme {type(scheme).__name__} cannot be simulated")


def _decoded(count: Array, log_lost: Array, log_kept: Array, uniform: Array) -> Array:
    """How many of `count` independent codewords are decoded: the binomial quantile at `uniform`."""

    def step(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        log_ways, left, decoded = state
        left = left - jnp.exp(log_ways + k * log_kept + (count - k) * log_lost)
        return log_ways + jnp.log((count - k) / (k + 1)), left, decoded + (left >= 0)

    return lax.fori_loop(0, count.astype(int), step, (0 * count, uniform, jnp.zeros_like(uniform)))[2]


@jax.jit
def _serve(
    scheme: Scheme, policy: Policy, arrival_rate: Array, tilt: Array, u: Array, uniform: Array
) -> Blocks:
    if isinstance(policy, Supplied):
        u = jnp.where(u == -jnp.inf, u, jnp.maximum(u, deepest_gain(u)))
    assert scheme.codewords is not None
    rate, log_lost, log_kept = _codeword(scheme, policy.received(u))
    worth = jnp.broadcast_to(rate / (scheme.codewords * arrival_rate), u.shape)
    log_kept = log_kept - tilt * worth
    total = log_add(log_lost, log_kept)
    decoded = _decoded(scheme.codewords, log_lost - total, log_kept - total, uniform)
    mean = scheme.codewords * jnp.exp(log_kept - total)
    return Blocks(1 - decoded * worth, 1 - mean * worth, tilt + scheme.codewords * total)


@dataclass(frozen=True)
class Service:
    """A tuned link. `exponent` is that of the bound, and NaN if the queue is unstable."""

    scheme: Scheme
    policy: Policy
    setting: float  # eps or rate
    arrival_rate: float
    mean_rate: float
    exponent: float

    @property
    def drain(self) -> float:
        """The mean fall of a long backlog in one block."""
        return self.mean_rate / self.arrival_rate - 1

    def serve(self, u: np.ndarray, uniform: np.ndarray, tilt: float = 0.0) -> Blocks:
        """One block at each gain u. A lost codeword's bits stay in the queue, to be sent again."""
        drawn = _serve(self.scheme, self.policy, self.arrival_rate, float(tilt), u, uniform)
        blocks = Blocks(*map(np.asarray, drawn))
        if (undefined := np.isnan(blocks.change)).any():
            raise ValueError(f"power is negative or undefined at the gain {np.exp(u[undefined][0]):.6g}")
        return blocks


@functools.partial(jax.jit, static_argnames="optimise")
def _tuned(
    options: Options, values: Values, theta: Array, optimise: bool
) -> tuple[Array, Scheme, Policy, Any]:
    """R_E at `theta` of the link whose policy and best setting are those for `values["theta"]`."""
    link, setting = options.link(values), values.get(options.scheme.parameter or "", jnp.nan)
    if optimise:
        t = best_setting(link).x
        link, setting = link.with_setting(link.scheme.setting_at(t)), link.scheme.value_at(t)
    policy = allocate(link)
    return rate_under(link.with_theta(theta), policy), link.scheme, policy, setting


def tune(options: Options, values: dict[str, Any], optimise: bool) -> Service:
    """Find the least theta at which R_E(theta) = arrival_rate. The link is tuned for it unless one is given.

    The search runs here and not in JAX, so that one small compilation serves it and the test of stability.
    """
    arrival_rate, bits = float(values["arrival_rate"]), float(values["arrival_rate"] * values["m"])

    def at(exponent: float, tuned_for: float | None = None) -> Any:
        theta = np.float64((exponent if tuned_for is None else tuned_for) / bits)
        result = _tuned(options, {"theta": theta} | values, np.float64(exponent / bits), optimise)
        if np.isnan(result[0]):
            raise ValueError(f"the link has no effective rate at theta = {exponent / bits:.6g}")
        return result

    def surplus(log_exponent: float) -> float:
        return float(at(math.exp(log_exponent))[0]) - arrival_rate

    first = next((n for n, x in enumerate(_LOG_EXPONENTS) if surplus(x) <= 0), None)
    if first == 0:
        exponent = 0.0
    else:
        exponent = math.exp(
            brentq(surplus, *_LOG_EXPONENTS[first - 1 : first + 1]) if first else _LOG_EXPONENTS[-1]
        )
    mean_rate, scheme, policy, setting = at(0.0, exponent)
    scheme = replace(scheme, codewords=np.float64(values.get("codewords", 1)))
    return Service(scheme, policy, float(setting), arrival_rate, float(mean_rate), exponent or math.nan)
