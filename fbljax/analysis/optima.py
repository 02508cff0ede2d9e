"""The best error probability and the best fixed rate."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from fbljax.analysis.averaging import atoms_of, rate_under
from fbljax.analysis.evaluate import evaluate
from fbljax.analysis.fades import warn_of_few_fades
from fbljax.analysis.link import Link, Options, Values, describe, either
from fbljax.analysis.power import allocate, link_rate
from fbljax.model.fading import Fading
from fbljax.model.fixed_rate import FixedRate
from fbljax.model.policies import Policy
from fbljax.model.rules import GaussLaguerre
from fbljax.model.variable_rate import VariableRate
from fbljax.numerics.roots import Solution, find_maximum, scan_for_maximum


class OptimalEps(NamedTuple):
    eps: Array
    effective_rate: Array
    converged: Array


class OptimalRate(NamedTuple):
    rate: Array
    effective_rate: Array
    converged: Array


def _at(link: Link, t: Array) -> Link:
    return link.with_setting(link.scheme.setting_at(t))


def _rate_under(link: Link, policy: Policy, t: Array) -> Array:
    return rate_under(_at(link, t), policy)


def _rate_reallocated(link: Link, t: Array) -> Array:
    return link_rate(_at(link, t))


def _rate_by_envelope(link: Link, t: Array) -> Array:
    """The optimal policy's own change with t does not count to first order."""
    return _rate_under(link, allocate(lax.stop_gradient(_at(link, t))), t)


def _may_have_several_maxima(link: Link) -> bool:
    scheme, atoms = link.scheme, atoms_of(link)
    count = None if atoms is None else atoms.log_gains.size
    return link.power != "optimal" and scheme.is_bumpy(scheme.clip, scheme.log_term, count)


def best_setting(link: Link) -> Solution:
    """The maximum of the effective rate over the scheme's free choice, in the scheme's search coordinate."""
    frozen, shortcut = lax.stop_gradient(link), None
    if link.power == "optimal":
        objective, shortcut = Partial(_rate_reallocated, link), Partial(_rate_by_envelope, frozen)
    else:
        objective = Partial(_rate_under, link, allocate(link))
    search = frozen.scheme.search(frozen.log_snr + frozen.fading.log_mean())
    if _may_have_several_maxima(link):
        search = scan_for_maximum(objective, search.start - 8, search.start + 8, search)
    best = find_maximum(objective, search, shortcut)
    return best._replace(converged=best.converged & jnp.isfinite(best.value))


def optimum_at(options: Options, values: Values) -> tuple[Array, Array, Array]:
    """The best eps or rate, the effective rate there, and whether the search converged."""
    best = best_setting(options.link(values))
    return options.scheme.value_at(best.x), best.value, best.converged


def _optimum(options: Options, numbers: dict[str, Any]) -> tuple[Array, Array, Array]:
    best = evaluate(optimum_at, options, numbers)
    warn_of_few_fades(options, numbers | {str(options.scheme.parameter): best[0]}, stacklevel=4)
    return best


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
    log_term: bool = False,
    rule: GaussLaguerre | None = None,
) -> OptimalEps:
    """The block error probability that maximises `effective_rate`, whose other arguments it takes.

    Returns `.eps`, `.effective_rate` in bits per complex channel use, and `.converged`, which is true only
    where the derivative was seen to change sign at the answer. Both numbers can be differentiated. With
    little or no fading the best eps can be too small for a float: it then reads 0, and the rate stays right.

    >>> import fbljax as fbl
    >>> best = fbl.optimal_eps(theta=0.001, m=1000, snr_db=0)
    >>> print(f"{best.eps:.4f} {best.effective_rate:.4f} {best.converged}")
    0.0127 0.6256 True
    """
    numbers = {"theta": theta, "m": m, "codewords": codewords} | either(snr=snr, snr_db=snr_db)
    options, numbers = describe(
        VariableRate, numbers, fading=fading, power=power, clip=clip, log_term=log_term, rule=rule
    )
    return OptimalEps(*_optimum(options, numbers))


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
    numbers = {"theta": theta, "m": m, "codewords": codewords} | either(snr=snr, snr_db=snr_db)
    options, numbers = describe(
        FixedRate, numbers, fading=fading, power=power, clip=clip, log_term=log_term, rule=rule
    )
    return OptimalRate(*_optimum(options, numbers))
