"""`simulate`: run the queue that the effective rate describes."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from fbljax.analysis.arguments import (
    choose_scheme,
    choose_traffic,
    describe,
    require_affordable,
)
from fbljax.analysis.codes import require_offered
from fbljax.analysis.design.doppler import for_solver, moving_law
from fbljax.analysis.design.targets import delay_violation
from fbljax.analysis.doubts import CodeWarning, warn_of_doubts
from fbljax.analysis.simulation.plain import simulate_plainly
from fbljax.analysis.simulation.service import Server, tune
from fbljax.analysis.simulation.settings import DEFAULT_BLOCKS, check_settings
from fbljax.analysis.simulation.tail import Estimate, Tail
from fbljax.analysis.simulation.tilted import Tilted
from fbljax.analysis.simulation.walks import Walks
from fbljax.model.codes.base import Code
from fbljax.model.fading.base import Fading
from fbljax.model.fading.laws import Rayleigh
from fbljax.model.fading.paths import coherence
from fbljax.model.fading.sampling import has_samples
from fbljax.model.parameters import checked, one_number
from fbljax.model.traffic import Packets
from fbljax.numerics.forks import require_compiler
from fbljax.numerics.trees import is_traced

_ENOUGH_EVENTS = 1000  # independent violations, as the bound predicts them, for plain simulation
_NOT_THE_LINK = ("theta", "method", "blocks", "seed", "setting")


@dataclass(frozen=True)
class Simulation:
    """The result of `simulate`, which describes the fields."""

    violation: float
    interval: tuple[float, float]
    theta: float
    bound: float
    bound_theta: float
    stable: bool
    mean_service_rate: float
    eps: float | None
    rate: float | None
    delay: float
    method: str | None
    blocks: int
    tail: Tail = field(repr=False)
    memory: bool = False


def _scalars(numbers: dict[str, Any]) -> dict[str, Any]:
    values = {name: checked(name, value) for name, value in numbers.items()}
    for name, value in values.items():
        if value.ndim:
            raise ValueError(
                f"{name} has shape {value.shape}: simulate runs one queue, so it takes one value"
            )
    return {name: value[()] for name, value in values.items()}


def _on_chain(arguments: dict[str, Any], doppler: float) -> tuple[Fading, float]:
    """The law that stands in for Clarke's model in the bound, and the delay at which the bound is read."""
    link = {name: x for name, x in arguments.items() if name not in _NOT_THE_LINK} | arguments["setting"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CodeWarning)  # the run gives its own
        given = for_solver(delay_violation, link | {"doppler": doppler})
    return given["fading"], float(given["delay"])


def _choose(server: Server, law: Fading, delay: float, blocks: int, method: str) -> Tilted | Walks | None:
    """The tilted walks, if they are to be used."""
    spells = blocks * min(1, server.exponent * server.drain / 2) / coherence(law)
    is_common = spells * server.tightest(delay)[0] >= _ENOUGH_EVENTS * max(10 * server.traffic.bits, 1)
    if method in ("plain", "replay") or (method == "auto" and is_common):
        return None
    tilted = (Walks if server.has_packets or law.chain() else Tilted)(server, law, delay)
    if tilted.fewest_blocks <= blocks:
        return tilted
    if method == "auto":
        return None
    if tilted.fewest_blocks == math.inf:
        raise ValueError(
            'a backlog practically never forms on this link, so it cannot be tilted: use method "plain"'
        )
    raise ValueError(
        f"blocks = {blocks:,} is too few for importance sampling of this queue: it needs about "
        f"{1.1 * tilted.fewest_blocks:.2g}"
    )


def _bounds(server: Server, delays: np.ndarray) -> np.ndarray:
    """For packets, the best over a few dozen exponents."""
    if not (server.has_packets and delays.size):
        return np.exp(-server.exponent * delays)
    exponents = server.exponent * np.linspace(0, 1, 49)[1:] ** 2
    return np.exp(np.minimum(np.min([server.log_bound(x, delays) for x in exponents], 0), 0))


def simulate(
    *,
    arrival_rate: float,
    m: float,
    delay: float,
    snr: float | None = None,
    snr_db: float | None = None,
    eps: float | str | None = None,
    rate: float | str | None = None,
    ideal: bool = False,
    codewords: int = 1,
    fading: Fading | None = None,
    power: Any = "constant",
    code: Code | str = "normal",
    log_term: bool = False,
    traffic: Packets | None = None,
    doppler: float | None = None,
    theta: float | None = None,
    method: str = "auto",
    blocks: int = DEFAULT_BLOCKS,
    seed: int = 0,
    **setting: Any,
) -> Simulation:
    """Estimate P(delay > `delay` blocks) with drawn fading, decoding errors and retransmission, in float64.

    The link is described as in `max_arrival_rate`, with one value for each parameter: `eps` is optimised by
    default, and negative rates are always clipped. Memory does not grow with `blocks`.

    Args:
        arrival_rate: the mean arrivals, in bits per complex channel use.
        traffic: `Periodic` or `Poisson` packets. The violation is then the share of them that is late.
        doppler: the largest Doppler shift, in cycles a block. Rayleigh fading is then drawn by Clarke's
            model, plainly. The bound is that of a design for this shift, unless `fading` gives a correlation.
            Nakagami fading is drawn from the chain that stands in for Clarke's model in that bound.
        theta: the QoS exponent that a power policy, and an optimal or adaptive eps or rate, are tuned for.
            By default it is that of `delay_violation`.
        method: "plain" runs the queue. "importance" tilts it, for rare violations. "auto" picks one of the
            two. "replay" takes the gains of an `Empirical` law in their own order.
        blocks: about how many blocks to simulate.
        seed: the same seed gives the same result.

    Returns:
        `.violation` and its 95% `.interval`, which allows for correlation; `.theta`, the decay rate fitted to
        the tail in 1/bit, or NaN if too little of it was seen; `.bound` and `.bound_theta`, what the analysis
        promises, which is not proved if the law has `.memory`; `.tail`, the arrays `delay`, `violation`,
        `low`, `high` and `bound`; the `.eps` or `.rate`, `.delay`, `.method` and `.blocks` used; and
        `.stable`, whether `.mean_service_rate` exceeds the arrival rate. If not, nothing is simulated and the
        estimates are NaN.

    >>> import fbljax as fbl
    >>> run = fbl.simulate(arrival_rate=2.0881, m=200, snr_db=10, eps=0.00676, delay=15, blocks=10**6)
    >>> print(f"{run.method} {run.violation:.0e} {run.bound:.0e} {run.theta:.4f}")
    importance 7e-10 1e-09 0.0033
    """
    arguments = {name: x for name, x in locals().items() if name != "theta" or x is not None} | {"clip": True}
    method, blocks, seed = check_settings(method, blocks, seed)
    arrivals, size = choose_traffic(traffic)
    if (shift := arguments.pop("doppler", None)) is not None:
        shift = one_number("doppler", shift)
        fading = moving_law(fading, shift)
    doppler = shift if isinstance(fading, Rayleigh) else None
    if doppler and method in ("importance", "replay"):
        raise ValueError(
            f"method = {method!r} has no meaning with doppler: Clarke's model is no Markov chain, so it can "
            "only be run plainly. For rare events give the law a correlation instead"
        )
    arguments["fading"], method = fading, "plain" if doppler else method
    if is_traced(list(arguments.values())):
        raise ValueError("simulate cannot run under jit, vmap or grad: use max_arrival_rate for derivatives")
    require_compiler("a simulation")
    scheme, optimise, setting = choose_scheme(arguments, optimal_by_default=True)
    with jax.enable_x64(), jax.numpy_rank_promotion("allow"):
        options, numbers = describe(scheme, arguments)
        values = _scalars(numbers | setting | size)
        law = (fading or options.fading).given(options.link(values).log_snr)
        delay = float(values["delay"])
        if (
            theta is not None
            and not (optimise or scheme.follows_theta)
            and (options.power.constant or options.power.function)
        ):
            raise ValueError("theta has no meaning here: it tunes a power policy or an optimal eps or rate")
        if method == "replay" and not has_samples(law):
            raise ValueError(
                f'method = "replay" needs measured gains, as in fbljax.Empirical: fading is {law}'
            )
        require_affordable(options, values)
        require_offered(options.code, values.get("rate"))
        if shift and "correlation" not in law.parameters:
            law, values["delay"] = _on_chain(arguments | {"delay": delay}, shift)
            options = describe(scheme, arguments | {"fading": law})[0]
            values["correlation"] = law.correlation
        bound_delay = float(values["delay"])
        bits = float(values["m"] * values["arrival_rate"])
        server, rng = tune(options, values, optimise, arrivals), np.random.default_rng(seed)
        found = {scheme.parameter: server.setting} if scheme.parameter else {}
        if not (stable := server.exponent > 0):
            estimate = Estimate(math.nan, (math.nan, math.nan), (np.empty(0),) * 4, math.nan, 0)
        elif tilted := _choose(server, law, delay, blocks, method):
            method, estimate = "importance", tilted.simulate(blocks, rng)
        else:
            method = "plain" if method == "auto" else method
            estimate = simulate_plainly(server, law, delay, blocks, rng, method == "replay", doppler)
        if stable:
            warn_of_doubts(options, values | found | {"theta": server.exponent / bits})
        levels, violations, low, high = estimate.curve
        bound, bounds = server.tightest(bound_delay)[0], _bounds(server, levels * (bound_delay / delay))
    return Simulation(
        violation=estimate.violation,
        interval=estimate.interval,
        theta=arrivals.theta_for(estimate.exponent, bits),
        bound=bound,
        bound_theta=server.exponent / bits,
        stable=stable,
        mean_service_rate=server.mean_rate,
        eps=found.get("eps"),
        rate=found.get("rate"),
        delay=delay,
        method=method if stable else None,
        blocks=estimate.blocks,
        tail=Tail(levels, violations, low, high, bounds),
        memory=law.chain() is not None,
    )
