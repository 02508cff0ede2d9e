"""The link that feeds a simulated queue: how it is tuned, and what it delivers in one block.

The simulation counts traffic in blocks of arrivals, m·arrival_rate bits, so that a backlog is also a delay.
In that unit theta becomes the `exponent` theta·m·arrival_rate, per block.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.optimize import brentq

from fbljax.engine.link import Options, Values
from fbljax.engine.optima import at_setting, best_at_points
from fbljax.engine.point import deepest_gain, node_count, rate_under
from fbljax.engine.running.broadcast import for_host
from fbljax.model.codes import Snr
from fbljax.model.policies import Policy
from fbljax.model.service import Service
from fbljax.numerics.arrays import on_host, xp
from fbljax.numerics.functions import functions_in
from fbljax.numerics.special import log_add, log_q

# The ln of the exponents tried, from below. The last one's bound is still one, though not the tightest.
_LOG_EXPONENTS = np.linspace(math.log(1e-12), math.log(500), 35)


class Blocks(NamedTuple):
    """For each gain: the backlog's drawn change, its mean, and ln E[exp(tilt·change)] before tilting."""

    change: Any
    mean_change: Any
    log_moment: Any


def _decoded(count: Array, log_lost: Array, log_kept: Array, uniform: Array) -> Array:
    """How many of `count` independent codewords are decoded: the binomial quantile at `uniform`."""

    def step(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        log_ways, left, decoded = state
        left = left - jnp.exp(log_ways + k * log_kept + (count - k) * log_lost)
        return log_ways + jnp.log((count - k) / (k + 1)), left, decoded + (left >= 0)

    return lax.fori_loop(0, count.astype(int), step, (0 * count, uniform, jnp.zeros_like(uniform)))[2]


@jax.jit
def _serve(
    service: Service, policy: Policy, arrival_rate: Array, tilt: Array, u: Array, uniform: Array
) -> Blocks:
    if not policy.smooth:
        u = jnp.where(u == -jnp.inf, u, jnp.maximum(u, deepest_gain(u)))
    assert service.codewords is not None
    rate, backoff = service.send(Snr.from_log(policy.received(u)))
    log_lost, log_kept = log_q(backoff), log_q(-backoff)
    worth = jnp.broadcast_to(rate / (service.codewords * arrival_rate), u.shape)
    log_kept = log_kept - tilt * worth
    total = log_add(log_lost, log_kept)
    decoded = _decoded(service.codewords, log_lost - total, log_kept - total, uniform)
    mean = service.codewords * jnp.exp(log_kept - total)
    return Blocks(1 - decoded * worth, 1 - mean * worth, tilt + service.codewords * total)


@dataclass(frozen=True)
class Server:
    """A tuned link. `exponent` is that of the bound, and NaN if the queue is unstable."""

    service: Service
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
        drawn = _serve(self.service, self.policy, self.arrival_rate, float(tilt), u, uniform)
        blocks = Blocks(*map(np.asarray, drawn))
        if (undefined := np.isnan(blocks.change)).any():
            raise ValueError(f"power is negative or undefined at the gain {np.exp(u[undefined][0]):.6g}")
        return blocks


def _tuned(options: Options, values: Values, theta: Array, optimise: bool) -> tuple[Array, Service, Policy]:
    """R_E at `theta` of the link whose policy and best setting are those for `values["theta"]`."""
    link = options.link(values)
    link = at_setting(link, best_at_points(link).x) if optimise else link
    policy = link.power.allocate(link)
    return rate_under(link.with_service(theta=theta), policy), link.service, policy


_compiled = jax.jit(_tuned, static_argnames="optimise")


def _tuned_somewhere(options: Options, values: Values, theta: Any, optimise: bool) -> tuple:
    with on_host():
        dear = options.power.follows_setting and node_count(options.link(values)) > 1000
        if not (dear or functions_in(options)):
            return _tuned(for_host(options), values, theta, optimise)
    return _compiled(options, values, theta, optimise)


def tune(options: Options, values: dict[str, Any], optimise: bool) -> Server:
    """Find the least theta at which R_E(theta) = arrival_rate. The link is tuned for it unless one is given.

    The search runs here and not in JAX, so that one small function serves it and the test of stability.
    """
    arrival_rate, bits = float(values["arrival_rate"]), float(values["arrival_rate"] * values["m"])

    def at(exponent: float, tuned_for: float | None = None) -> Any:
        theta = np.float64((exponent if tuned_for is None else tuned_for) / bits)
        result = _tuned_somewhere(options, {"theta": theta} | values, np.float64(exponent / bits), optimise)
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
    mean_rate, service, policy = at(0.0, exponent)
    with on_host():
        setting = values.get(
            str(options.scheme.parameter), options.scheme.value_of(xp.asarray(service.setting))
        )
    service = replace(service, codewords=np.float64(values.get("codewords", 1)))
    return Server(service, policy, float(setting), arrival_rate, float(mean_rate), exponent or math.nan)
