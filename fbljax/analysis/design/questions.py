"""The engine's three questions about a delay target, for a constant flow and for packets.

With constant arrivals and independent blocks, P(queue > q) <= exp(−theta·q) for every q, where theta solves
R_E(theta) = arrival_rate. The delay exceeds `delay` blocks when the queue exceeds delay·m·arrival_rate bits,
so a target is met when theta·m·R_E >= −ln(violation)/delay.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

from jax import Array

from fbljax.engine.link import Link, Options, Values
from fbljax.engine.running.questions import Effort, Question
from fbljax.engine.solvers import grids, points
from fbljax.engine.solvers.fluid import (
    LATTICE,
    Solution,
    Strength,
    Strictness,
    solve_at_points,
    solve_over_grid,
)
from fbljax.engine.solvers.goals import Capacity, Goal, Lateness, Need
from fbljax.model.fading.base import NEPERS_PER_DB
from fbljax.model.traffic import Traffic
from fbljax.numerics.arrays import by_precision, xp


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
        if not self.optimise and link.service.holds == "error":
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


@dataclass(frozen=True)
class _Tightest(Question):
    """A question whose theta is the one that makes the bound tightest."""

    optimise: bool
    traffic: type[Traffic]

    main: ClassVar[str]
    flag: ClassVar[str] = "feasible"
    goal: ClassVar[type[Goal]]
    solvers: ClassVar[tuple[Any, Any]] = points.tightest_at_points, grids.tightest_over_grid

    def results(self, options: Options) -> tuple[str, ...]:
        return self.main, *[f"{options.scheme.parameter}_opt"] * self.optimise, "theta", self.flag

    def effort(self, link: Link) -> Effort:
        effort = Effort(24, 500, link.hints.lattice_size) if self.optimise else Effort(2, 25)
        return effort._replace(thetas=LATTICE)

    def shares_nodes(self, link: Link) -> bool:
        return super().shares_nodes(link) and link.power.constant

    def _conclude(self, goal: Any, found: points.Tightest) -> tuple[Array, Array]:
        """The main result and the flag."""
        raise NotImplementedError

    def _answer(self, solver: Any, link: Link, values: Values) -> tuple:
        one = xp.ones_like(link.service.m)
        strictness = -xp.log(values.get("violation", one))
        traffic = self.traffic.of(values.get("bits", 0 * one))
        goal = self.goal(traffic, values["m"], values["delay"], values.get("arrival_rate", one), strictness)
        found = solver(link, goal, self.optimise)
        main, flag = self._conclude(goal, found)
        known, theta = flag & (found.s > points.LOWEST), xp.exp(found.s) / values["m"]
        best = [xp.where(known, link.service.kind.value_of(found.setting), xp.nan)] if self.optimise else []
        return (
            xp.where(xp.isnan(found.s), xp.nan, main),
            *best,
            xp.where(known, theta, xp.nan),
            flag & (found.s == found.s),
        )

    def at_points(self, link: Link, values: Values) -> tuple:
        return self._answer(self.solvers[0], link, values)

    def over_grid(self, link: Link, values: Values) -> tuple:
        return self._answer(self.solvers[1], link, values)


@dataclass(frozen=True)
class LeastViolation(_Tightest):
    main: ClassVar[str] = "violation"
    flag: ClassVar[str] = "stable"
    goal: ClassVar[type[Goal]] = Lateness

    def _conclude(self, goal: Lateness, found: points.Tightest) -> tuple[Array, Array]:
        at_zero = found.s <= points.LOWEST
        stable = ~at_zero | (goal.gaps(found.s, found.level, xp.ones_like(found.s))[0] < -1e-12)
        return xp.where(at_zero, 1, goal.violation(found.s, found.level)), stable


@dataclass(frozen=True)
class MostPackets(_Tightest):
    main: ClassVar[str] = "arrival_rate"
    goal: ClassVar[type[Goal]] = Capacity

    def _conclude(self, goal: Capacity, found: points.Tightest) -> tuple[Array, Array]:
        rate, any_traffic = goal.carried(found.s, found.level, found.at_corner)
        return xp.where(feasible := any_traffic & found.reached, rate, 0), feasible


@dataclass(frozen=True)
class LeastSnrForPackets(_Tightest):
    main: ClassVar[str] = "snr_db"
    goal: ClassVar[type[Goal]] = Need
    solvers: ClassVar[tuple[Any, Any]] = points.least_snr_at_points, grids.least_snr_over_grid

    def effort(self, link: Link) -> Effort:
        return super().effort(link)._replace(thetas=LATTICE // 2, snrs=LATTICE, readings=24)

    def _conclude(self, goal: Need, found: points.Tightest) -> tuple[Array, Array]:
        return xp.where(found.reached, found.log_snr / NEPERS_PER_DB, xp.inf), found.reached


def question_for(sought: str, optimise: bool, traffic: Traffic) -> _Target | _Tightest:
    if sought == "violation":
        return LeastViolation(optimise, type(traffic))
    if type(traffic) is Traffic:
        return {"arrival_rate": MostTraffic, "snr_db": LeastSnr}[sought](optimise)
    return {"arrival_rate": MostPackets, "snr_db": LeastSnrForPackets}[sought](optimise, type(traffic))
