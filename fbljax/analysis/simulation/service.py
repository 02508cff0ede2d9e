"""The link that feeds a simulated queue: how it is tuned, and what it delivers in one block.

The simulation counts traffic in blocks of arrivals, m·arrival_rate bits, so that a backlog is also a delay.
In that unit theta becomes the `exponent` theta·m·arrival_rate, per block.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.optimize import brentq, minimize_scalar

from fbljax.analysis.arguments import evaluate
from fbljax.analysis.design.questions import question_for
from fbljax.engine.hints import hints_of
from fbljax.engine.link import Options, Values
from fbljax.engine.methods.choice import point_method, rate_under
from fbljax.engine.methods.pieces import deepest_gain
from fbljax.engine.running.concrete import for_host
from fbljax.engine.solvers.goals import Goal
from fbljax.engine.solvers.optima import best_at_points
from fbljax.model.codes.base import Snr
from fbljax.model.fading.sampling import CHUNK
from fbljax.model.policies import Policy
from fbljax.model.service import Service
from fbljax.model.traffic import Packets, Traffic
from fbljax.numerics.arrays import on_host, xp
from fbljax.numerics.functions import functions_in
from fbljax.numerics.special import log_add, log_q

# The ln of the exponents tried, from below. The last one's bound is still one, though not the tightest.
_LOG_EXPONENTS = np.linspace(math.log(1e-12), math.log(500), 35)

_LATTICE = np.r_[-60:-20:0.5, -20:-4:0.005, -4:7:0.001, 7:60:0.02]


class Blocks(NamedTuple):
    """For each gain: the backlog's drawn change, its mean, and ln E[exp(tilt·change)] before tilting."""

    change: Any
    mean_change: Any
    log_moment: Any


class Sampled(NamedTuple):
    """What a dear code sends, on a fine lattice in ln g. It stands in for its `Service`."""

    codewords: Array
    sent: Array

    @classmethod
    def of(cls, service: Service) -> "Sampled":
        with on_host():
            sent = xp.broadcast_arrays(*service.send(Snr.from_log(xp.array(_LATTICE))))
        return cls(_number(service.codewords), xp.array(np.array(sent)))

    def send(self, snr: Snr) -> tuple[Array, ...]:
        x = jnp.log(snr.g)
        return tuple(jnp.interp(x, xp.array(_LATTICE), y, right="extrapolate") for y in self.sent)


def _decoded(count: Array, log_lost: Array, log_kept: Array, uniform: Array) -> Array:
    """How many of `count` independent codewords are decoded: the binomial quantile at `uniform`."""

    def step(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        log_ways, left, decoded = state
        left = left - jnp.exp(log_ways + k * log_kept + (count - k) * log_lost)
        return log_ways + jnp.log((count - k) / (k + 1)), left, decoded + (left >= 0)

    return lax.fori_loop(0, count.astype(int), step, (0 * count, uniform, jnp.zeros_like(uniform)))[2]


@jax.jit
def _serve(
    service: Service | Sampled, policy: Policy, arrival_rate: Array, tilt: Array, u: Array, uniform: Array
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
    """A tuned link. `exponent` is that of the bound's decay, and NaN if the queue is unstable."""

    service: Service | Sampled
    policy: Policy
    setting: float  # eps or rate
    arrival_rate: float
    mean_rate: float
    exponent: float
    traffic: Traffic  # with its packets' size in blocks of arrivals
    log_psi: Callable[[float], float]  # of an exponent

    @property
    def has_packets(self) -> bool:
        return isinstance(self.traffic, Packets)

    def log_bound(self, exponent: float, delay: Any) -> Any:
        one: Any = np.float64(1)
        with on_host():
            start = Goal(self.traffic, one, one, one, one).head_start(np.log(exponent))[0]
        return start + delay * self.log_psi(exponent)

    def tightest(self, delay: float) -> tuple[float, float]:
        """The bound at this delay, and its exponent."""
        if not (self.has_packets and self.exponent > 0):
            return math.exp(-self.exponent * delay), self.exponent
        log_bound = functools.partial(self.log_bound, delay=delay)
        best = (log_bound(self.exponent), self.exponent)
        if log_bound(self.exponent * (1 - 1e-4)) < best[0]:
            found = minimize_scalar(
                log_bound, bounds=(0, self.exponent), options={"xatol": 1e-6 * self.exponent}
            )
            best = min(best, (found.fun, found.x))
        return math.exp(min(best[0], 0)), float(best[1])

    @property
    def drain(self) -> float:
        """The mean fall of a long backlog in one block."""
        return self.mean_rate / self.arrival_rate - 1

    def serve(self, u: np.ndarray, uniform: np.ndarray, tilt: Any = 0.0) -> Blocks:
        """One block at each gain u. A lost codeword's bits stay in the queue, to be sent again."""
        drawn = _serve(self.service, self.policy, self.arrival_rate, np.float64(tilt), u, uniform)
        blocks = Blocks(*map(np.asarray, drawn))
        if (undefined := np.isnan(blocks.change)).any():
            raise ValueError(f"power is negative or undefined at the gain {np.exp(u[undefined][0]):.6g}")
        return blocks

    def expected(self, u: np.ndarray, tilt: float) -> Blocks:
        """`serve` for its means and moments, at any number of gains."""
        padded = np.resize(u, CHUNK * math.ceil(u.size / CHUNK))
        return Blocks(*(x[: u.size] for x in self.serve(padded, np.zeros_like(padded), tilt)))


def _tuned(options: Options, values: Values, optimise: bool) -> tuple[Service, Policy]:
    """The policy and the best setting for `values["theta"]`."""
    link = options.link(values)
    link = best_at_points(link).link if optimise else link
    return replace(link.service, tuning=link.service.theta), link.power.allocate(link)


def _rate(options: Options, values: Values, service: Service, policy: Policy) -> Array:
    return rate_under(replace(options.link(values), service=service), policy)


_number: Any = np.float64
_COMPILED: dict[Any, Any] = {_tuned: jax.jit(_tuned, static_argnums=2), _rate: jax.jit(_rate)}


def _somewhere(f: Callable, options: Options, values: Values, *others: Any) -> Any:
    with on_host():
        link = options.link(values)
        dear = options.power.follows_setting and point_method(link).node_count(link) > 1000
        if not (dear or functions_in(options)):
            return f(for_host(options), values, *others)
    return _COMPILED[f](options, values, *others)


def tune(options: Options, values: dict[str, Any], optimise: bool, traffic: Traffic) -> Server:
    """Find the least theta at which the queue's drift vanishes.

    The link is tuned for a given theta, or else for that of the tightest bound. For a constant flow that is
    the same one, so the search runs here, where one small function serves it and the test of stability.
    """
    arrival_rate, bits = float(values["arrival_rate"]), float(values["arrival_rate"] * values["m"])
    is_tunable = (
        optimise or options.scheme.follows_theta or not (options.power.constant or options.power.function)
    )
    has_memory = bool(options.slowest) or options.fading.chain() is not None
    if (
        "theta" not in values
        and is_tunable
        and (has_memory or options.power.may_starve or isinstance(traffic, Packets))
    ):
        theta = evaluate(question_for("violation", optimise, traffic), options, values)["theta"]
        values = values | {"theta": np.nan_to_num(np.float64(theta))}
    traffic = traffic.of(np.float64(values.get("bits", 0) / bits))

    @functools.cache
    def tuning(theta: float) -> tuple[Service, Policy]:
        return _somewhere(_tuned, options, values | {"theta": np.float64(theta)}, optimise)

    def rate(exponent: float, tuned_for: float | None = None) -> float:
        service, policy = tuning(values.get("theta", (exponent if tuned_for is None else tuned_for) / bits))
        found = _somewhere(_rate, options, values, replace(service, theta=_number(exponent / bits)), policy)
        if np.isnan(found):
            raise ValueError(f"the link has no effective rate at theta = {exponent / bits:.6g}")
        return float(found)

    def surplus(log_exponent: float) -> float:
        with on_host():
            bunching = float(traffic.log_bunching(np.exp(log_exponent))[0])
        return rate(math.exp(log_exponent)) - arrival_rate * math.exp(min(bunching, 100))

    first = next((n for n, x in enumerate(_LOG_EXPONENTS) if surplus(x) <= 0), None)
    if first == 0:
        exponent = 0.0
    else:
        exponent = math.exp(
            brentq(surplus, *_LOG_EXPONENTS[first - 1 : first + 1]) if first else _LOG_EXPONENTS[-1]
        )
    service, policy = tuning(values.get("theta", exponent / bits))
    with on_host():
        setting = values.get(
            str(options.scheme.parameter), options.scheme.value_of(xp.asarray(service.setting))
        )
        is_dear = options.code.cost > 1 and (hints_of(service).smooth or options.scheme.follows_theta)
        is_dear &= not functions_in(options.code)
    service = replace(service, codewords=_number(values.get("codewords", 1)))
    return Server(
        Sampled.of(jax.device_get(service)) if is_dear else service,
        policy,
        float(setting),
        arrival_rate,
        rate(0.0, exponent),
        exponent or math.nan,
        traffic,
        functools.cache(lambda x: -x * rate(x, exponent) / arrival_rate),
    )
