"""The engine's three questions about a delay target, for a constant flow and for packets.

With constant arrivals and independent blocks, P(queue > q) <= exp(−theta·q) for every q, where theta solves
R_E(theta) = arrival_rate. The delay exceeds `delay` blocks when the queue exceeds delay·m·arrival_rate bits,
so a target is met when theta·m·R_E >= −ln(violation)/delay. See `engine/solvers/goals.py` for packets.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from jax import Array

from fbljax.engine.link import Link, Options, Values
from fbljax.engine.methods.base import Cost, GridMethod
from fbljax.engine.running.questions import Effort, GridQuestion
from fbljax.engine.solvers import goals
from fbljax.engine.solvers.goals import LOWEST, Answer, Goal
from fbljax.engine.solvers.grid_targets import plan_targets, solve_over_grid, target_cost
from fbljax.engine.solvers.settings import SCAN, has_smooth_hills
from fbljax.engine.solvers.targets import HILL_STARTS, solve_at_points
from fbljax.model.fading.base import NEPERS_PER_DB
from fbljax.model.traffic import Traffic
from fbljax.numerics.arrays import by_precision, xp


@dataclass(frozen=True)
class DelayQuestion(GridQuestion):
    """One of the traffic, the SNR and the violation, from the other two.

    Attributes:
        optimise: whether the scheme's setting is to be the best one.
    """

    optimise: bool
    traffic: type[Traffic]

    main: ClassVar[str]
    flag: ClassVar[str] = "feasible"
    goal: ClassVar[type[Goal]]

    @abstractmethod
    def conclude(self, link: Link, goal: Any, found: Answer) -> tuple[Array, Array]:
        """The main result and the flag."""

    def results(self, options: Options) -> tuple[str, ...]:
        return self.main, *[f"{options.scheme.parameter}_opt"] * self.optimise, "theta", self.flag

    def _goal(self, link: Link, values: Values) -> Goal:
        one = xp.ones_like(values["m"], shape=(1,) * values["m"].ndim)
        traffic = self.traffic.of(values.get("bits", 0 * one))
        log_rarity = -xp.log(values.get("violation", one))
        arrival_rate = values.get("arrival_rate", one)
        return self.goal(
            traffic, values["m"], values["delay"], arrival_rate, log_rarity, link.power.may_starve
        )

    def effort(self, link: Link) -> Effort:
        has_packets = self.traffic is not Traffic
        if not self.optimise:
            effort = Effort(3 + 3 * has_packets, 15 + 20 * has_packets)
        elif has_smooth_hills(link):
            effort = Effort(SCAN, 60 + 50 * has_packets)
        else:
            effort = Effort(24 + 24 * has_packets, 330 + 500 * has_packets)
        starts = len(HILL_STARTS) if link.power.may_starve else 1
        return Effort(effort.held * starts, effort.taken * starts)

    def _results(self, link: Link, goal: Goal, found: Answer, guess: Array | float) -> tuple:
        main, flag = self.conclude(link, goal, found)
        is_declined = xp.isnan(found.s)
        is_known = flag & (found.s > LOWEST)
        best = [xp.where(is_known, link.service.kind.value_of(found.setting), xp.nan)] * self.optimise
        s = xp.where(is_known, found.s, 0)
        theta = xp.where(
            is_known, xp.exp(s) / goal.m, xp.freeze(self._theta_otherwise(goal, is_declined, guess))
        )
        return xp.where(is_declined, xp.nan, main), *best, theta, flag & ~is_declined

    def _theta_otherwise(self, goal: Any, is_declined: Array, guess: Array | float) -> Array:
        return xp.where(is_declined, xp.exp(guess) / goal.m, xp.nan)

    def at_points(self, link: Link, values: Values) -> tuple:
        goal = self._goal(link, values)
        return self._results(link, goal, solve_at_points(link, goal, self.optimise), xp.nan)

    def accepts(self, method: GridMethod, link: Link) -> bool:
        if self.traffic is Traffic:
            return not link.power.may_starve
        return link.power.constant and not method.gives_initial_guess(link)

    def grid_cost(self, method: GridMethod, link: Link, values: Values) -> Cost:
        return target_cost(method, link, self._goal(link, values), self.optimise)

    def plan(self, method: GridMethod, link: Link, values: Values) -> Any:
        return plan_targets(method, link, self._goal(link, values), self.optimise)

    def over_grid(self, method: GridMethod, link: Link, values: Values, plan: Any) -> tuple:
        goal = self._goal(link, values)
        return self._results(link, goal, *solve_over_grid(method, link, goal, plan, self.optimise))

    def _clears_floor(self, link: Link, goal: Goal, found: Answer) -> Array | bool:
        """Ψ never falls to its floor, so a target exactly there is out of reach, whatever rounding says."""
        if self.optimise or goal.may_be_stationary:
            return True
        depth = -goals.at_decay(link, found.s).service.log_floor()
        return depth > goal.log_rarity / goal.delay * (1 + by_precision(depth, 1e-13, 1e-6))


@dataclass(frozen=True)
class MostTraffic(DelayQuestion):
    main: ClassVar[str] = "arrival_rate"
    goal: ClassVar[type[Goal]] = goals.MostTraffic

    def conclude(self, link: Link, goal: goals.MostTraffic, found: Answer) -> tuple[Array, Array]:
        if link.service.holds == "error":
            found = found._replace(reached=found.reached & self._clears_floor(link, goal, found))
        return goal.carried(found)


@dataclass(frozen=True)
class LeastSnr(DelayQuestion):
    main: ClassVar[str] = "snr_db"
    goal: ClassVar[type[Goal]] = goals.LeastSnr

    def accepts(self, method: GridMethod, link: Link) -> bool:
        """A table would need an axis for the SNR too, and is then no faster than the points."""
        return False

    def conclude(self, link: Link, goal: Goal, found: Answer) -> tuple[Array, Array]:
        feasible = found.reached & self._clears_floor(link, goal, found)
        return xp.where(feasible, found.log_snr / NEPERS_PER_DB, xp.inf), feasible

    def _theta_otherwise(self, goal: goals.LeastSnr, is_declined: Array, guess: Array | float) -> Array:
        """A constant flow has its theta whatever the SNR."""
        return xp.exp(goal.corner()) / goal.m if self.traffic is Traffic else xp.full_like(goal.m, xp.nan)


@dataclass(frozen=True)
class LeastViolation(DelayQuestion):
    main: ClassVar[str] = "violation"
    flag: ClassVar[str] = "stable"
    goal: ClassVar[type[Goal]] = goals.LeastViolation

    def conclude(self, link: Link, goal: goals.LeastViolation, found: Answer) -> tuple[Array, Array]:
        stable = (found.s > LOWEST) | (goal.corner_gap(found.s, found.level) < -1e-12)
        return xp.exp(goal.log_violation(found)), stable


def question_for(sought: str, optimise: bool, traffic: Traffic) -> DelayQuestion:
    kinds: tuple[Any, ...] = (MostTraffic, LeastSnr, LeastViolation)
    return next(kind for kind in kinds if kind.main == sought)(optimise, type(traffic))
