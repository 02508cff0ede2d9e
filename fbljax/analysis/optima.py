"""The best error probability and the best fixed rate."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from fbljax.analysis.arguments import describe, evaluate
from fbljax.analysis.doubts import warn_of_doubts
from fbljax.engine.link import Link, Options, Values
from fbljax.engine.methods.base import Cost, GridMethod
from fbljax.engine.running.questions import Effort, GridQuestion
from fbljax.engine.solvers.grid_optima import best_over_grid, lattice_cost, plan_lattice
from fbljax.engine.solvers.optima import best_at_points, effort_of_search
from fbljax.model.codes.base import Code
from fbljax.model.fading.base import Fading
from fbljax.model.rules import GaussLaguerre
from fbljax.model.schemes import FixedRate, Scheme, VariableRate


class OptimalEps(NamedTuple):
    eps: Array
    effective_rate: Array
    converged: Array


class OptimalRate(NamedTuple):
    rate: Array
    effective_rate: Array
    converged: Array


@dataclass(frozen=True)
class Optimum(GridQuestion):
    def results(self, options: Options) -> tuple[str, ...]:
        return "effective_rate", f"{options.scheme.parameter}_opt", "converged"

    def effort(self, link: Link) -> Effort:
        return Effort(*effort_of_search(link))

    def at_points(self, link: Link, values: Values) -> tuple:
        best = best_at_points(link)
        return best.rate, link.service.kind.value_of(best.link.service.setting), best.certain

    def grid_cost(self, method: GridMethod, link: Link, values: Values) -> Cost:
        return lattice_cost(method, link)

    def plan(self, method: GridMethod, link: Link, values: Values) -> Any:
        return plan_lattice(method, link)

    def over_grid(self, method: GridMethod, link: Link, values: Values, plan: Any) -> tuple:
        best = best_over_grid(method, link, plan)
        return best.rate, link.service.kind.value_of(best.setting), best.rate == best.rate


def _optimum(scheme: type[Scheme], arguments: dict[str, Any]) -> tuple[Array, Array, Array]:
    options, numbers = describe(scheme, arguments)
    rate, best, converged = evaluate(Optimum(), options, numbers).values()
    warn_of_doubts(options, numbers | {str(scheme.parameter): best}, stacklevel=4)
    return best, rate, converged


def optimal_eps(
    *,
    theta: ArrayLike,
    m: ArrayLike,
    snr: ArrayLike | None = None,
    snr_db: ArrayLike | None = None,
    codewords: ArrayLike = 1,
    fading: Fading | None = None,
    power: Any = "constant",
    clip: bool = False,
    code: Code | str = "normal",
    log_term: bool = False,
    rule: GaussLaguerre | None = None,
) -> OptimalEps:
    """The block error probability that maximises `effective_rate`, whose other arguments it takes.

    Returns `.eps`, `.effective_rate` in bits per complex channel use, and `.converged`, which is true only
    where a search of the whole range found no better eps. Both numbers can be differentiated. With
    little or no fading the best eps can be too small for a float: it then reads 0, and the rate stays right.

    >>> import fbljax as fbl
    >>> best = fbl.optimal_eps(theta=0.001, m=1000, snr_db=0)
    >>> print(f"{best.eps:.4f} {best.effective_rate:.4f} {best.converged}")
    0.0127 0.6256 True
    """
    return OptimalEps(*_optimum(VariableRate, locals()))


def optimal_rate(
    *,
    theta: ArrayLike,
    m: ArrayLike,
    snr: ArrayLike | None = None,
    snr_db: ArrayLike | None = None,
    codewords: ArrayLike = 1,
    fading: Fading | None = None,
    power: Any = "constant",
    clip: bool = False,
    code: Code | str = "normal",
    log_term: bool = False,
    rule: GaussLaguerre | None = None,
) -> OptimalRate:
    """The fixed rate that maximises `effective_rate`, whose other arguments it takes.

    Returns `.rate` and `.effective_rate`, both in bits per complex channel use and differentiable, and
    `.converged` as `optimal_eps` does.

    >>> import fbljax as fbl
    >>> best = fbl.optimal_rate(theta=0.001, m=1000, snr_db=0)
    >>> print(f"{best.rate:.3f} {best.effective_rate:.4f} {best.converged}")
    0.652 0.3153 True
    """
    return OptimalRate(*_optimum(FixedRate, locals()))
