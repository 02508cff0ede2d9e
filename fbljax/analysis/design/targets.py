"""From a delay target to the traffic a link carries, or the SNR it needs.

With constant arrivals and independent blocks, P(queue > q) <= exp(−theta·q) for every q, where theta solves
R_E(theta) = arrival_rate. The delay exceeds `delay` blocks when the queue exceeds delay·m·arrival_rate bits,
so a target is met when theta·m·R_E >= −ln(violation)/delay.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from fbljax.analysis.arguments import as_flag, choose_scheme, describe, evaluate
from fbljax.analysis.fades import warn_of_few_fades
from fbljax.engine.link import Link, Options, Values
from fbljax.engine.running.questions import Effort, Question
from fbljax.engine.targets import LATTICE, Solution, Strength, Strictness, solve_at_points, solve_over_grid
from fbljax.model.fading.base import NEPERS_PER_DB, Fading
from fbljax.model.parameters import PARAMETERS
from fbljax.model.rules import GaussLaguerre
from fbljax.numerics.arrays import by_precision, xp


class MaxArrivalRate(NamedTuple):
    arrival_rate: Array
    theta: Array
    eps: Array | None
    rate: Array | None
    feasible: Array


class MinSnr(NamedTuple):
    snr_db: Array
    theta: Array
    eps: Array | None
    rate: Array | None
    feasible: Array


def _clears_floor(link: Link, exponent: Array) -> Array:
    """Ψ never falls to its floor, so a target exactly there is out of reach, whatever rounding says."""
    return -link.service.log_floor() > exponent * (1 + by_precision(exponent, 1e-13, 1e-6))


@dataclass(frozen=True)
class _Target(Question):
    optimise: bool

    searches: ClassVar[bool] = True
    main: ClassVar[str]

    def results(self, options: Options) -> tuple[str, ...]:
        return self.main, *[f"{options.scheme.parameter}_opt"] * self.optimise, "theta", "feasible"

    def effort(self, link: Link) -> Effort:
        return Effort(24, 330, link.hints.lattice_size) if self.optimise else Effort(1, 15)

    def _solve(
        self, solver: Any, link: Link, values: Values, exponent: Array
    ) -> tuple[Solution, Array, Array]:
        """The solution, the main result and theta."""
        raise NotImplementedError

    def _answer(self, solver: Any, link: Link, values: Values) -> tuple:
        solution, main, theta = self._solve(
            solver, link, values, -xp.log(values["violation"]) / values["delay"]
        )
        best = (
            [xp.where(solution.reached, link.service.kind.value_of(solution.setting), xp.nan)]
            if self.optimise
            else []
        )
        return xp.where(xp.isnan(solution.s), xp.nan, main), *best, theta, solution.reached

    def at_points(self, link: Link, values: Values) -> tuple:
        return self._answer(solve_at_points, link, values)

    def over_grid(self, link: Link, values: Values) -> tuple:
        return self._answer(solve_over_grid, link, values)


@dataclass(frozen=True)
class MostTraffic(_Target):
    main: ClassVar[str] = "arrival_rate"

    def effort(self, link: Link) -> Effort:
        return super().effort(link)._replace(thetas=LATTICE)

    def shares_nodes(self, link: Link) -> bool:
        return super().shares_nodes(link) and not link.power.may_starve

    def _solve(
        self, solver: Any, link: Link, values: Values, exponent: Array
    ) -> tuple[Solution, Array, Array]:
        solution = solver(link, exponent, Strictness(), self.optimise)
        if not self.optimise and link.service.kind.holds == "error":
            solution = solution._replace(reached=solution.reached & _clears_floor(link, exponent))
        a, guess = xp.exp(xp.where(solution.reached, solution.s, 0)), xp.exp(xp.freeze(solution.guess))
        theta = xp.where(solution.reached, a, xp.where(xp.isnan(solution.s), guess, xp.nan)) / xp.freeze(
            values["m"]
        )
        return (
            solution,
            xp.where(solution.reached, exponent / a, 0),
            xp.where(solution.reached, a / values["m"], theta),
        )


@dataclass(frozen=True)
class LeastSnr(_Target):
    main: ClassVar[str] = "snr_db"
    row_names: ClassVar[tuple[str, ...]] = ("arrival_rate", "delay", "violation")

    def effort(self, link: Link) -> Effort:
        return super().effort(link)._replace(snrs=LATTICE)

    def _solve(
        self, solver: Any, link: Link, values: Values, exponent: Array
    ) -> tuple[Solution, Array, Array]:
        link = link.with_service(theta=exponent / (values["m"] * values["arrival_rate"]))
        solution = solver(link, exponent, Strength(), self.optimise)
        if not self.optimise:
            solution = solution._replace(reached=solution.reached & _clears_floor(link, exponent))
        return solution, xp.where(solution.reached, solution.s / NEPERS_PER_DB, xp.inf), link.service.theta


def _design(target: type[_Target], arguments: dict[str, Any]) -> tuple:
    if not as_flag("clip", arguments["clip"]):
        raise ValueError(
            f"clip = {arguments['clip']!r} has no meaning for a delay target: a real link cannot serve "
            "a negative number of bits, so negative rates are always clipped"
        )
    scheme, optimise, setting = choose_scheme(arguments, optimal_by_default=True)
    options, numbers = describe(scheme, arguments)
    results = evaluate(target(optimise), options, numbers | setting)
    main = results[target.main]
    found = {name: jnp.broadcast_to(jnp.asarray(x, main.dtype), main.shape) for name, x in setting.items()}
    found |= {name.removesuffix("_opt"): y for name, y in results.items()}
    warn_of_few_fades(
        options, numbers | {name: y for name, y in found.items() if name in PARAMETERS}, stacklevel=4
    )
    return main, found["theta"], found.get("eps"), found.get("rate"), found["feasible"]


def max_arrival_rate(
    *,
    m: ArrayLike,
    delay: ArrayLike,
    violation: ArrayLike,
    snr: ArrayLike | None = None,
    snr_db: ArrayLike | None = None,
    eps: ArrayLike | str | None = None,
    rate: ArrayLike | str | None = None,
    ideal: bool = False,
    codewords: ArrayLike = 1,
    fading: Fading | None = None,
    power: Any = "constant",
    clip: bool = True,
    log_term: bool = False,
    rule: GaussLaguerre | None = None,
    **setting: Any,
) -> MaxArrivalRate:
    """The most constant traffic for which the bound on P(delay > `delay` blocks) is at most `violation`.

    `eps` is optimised by default. A given `eps` or `rate`, `rate="optimal"` or `ideal=True` replaces it.
    The other arguments are those of `effective_rate`; negative rates are always clipped.

    Returns:
        `.arrival_rate` in bits per complex channel use, `.theta` in 1/bit, `.eps` or `.rate` (the other is
        None), and `.feasible`. Where no traffic meets the target, the arrival rate is 0 and theta is NaN.

    >>> import fbljax as fbl
    >>> design = fbl.max_arrival_rate(m=200, snr_db=10, delay=5, violation=1e-5)
    >>> print(f"{design.arrival_rate:.4f} {design.eps:.4f} {design.feasible}")
    1.5362 0.0040 True
    """
    return MaxArrivalRate(*_design(MostTraffic, locals()))


def min_snr(
    *,
    arrival_rate: ArrayLike,
    m: ArrayLike,
    delay: ArrayLike,
    violation: ArrayLike,
    eps: ArrayLike | str | None = None,
    rate: ArrayLike | str | None = None,
    ideal: bool = False,
    codewords: ArrayLike = 1,
    fading: Fading | None = None,
    power: Any = "constant",
    clip: bool = True,
    log_term: bool = False,
    rule: GaussLaguerre | None = None,
    **setting: Any,
) -> MinSnr:
    """The inverse of `max_arrival_rate`: the least mean SNR at which `arrival_rate` meets the delay target.

    Returns:
        `.snr_db`, `.theta`, `.eps` or `.rate`, and `.feasible`. Where 200 dB is not enough, `.snr_db` is inf.

    >>> import fbljax as fbl
    >>> print(f"{fbl.min_snr(arrival_rate=1.5362, m=200, delay=5, violation=1e-5).snr_db:.2f}")
    10.00
    """
    if callable(power):
        raise ValueError(
            "min_snr has no meaning with a function for power: the function fixes the transmit SNR, so there "
            "is no SNR to find. Use max_arrival_rate"
        )
    return MinSnr(*_design(LeastSnr, locals()))
