"""The best power policy for short codewords, with a certificate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from fbljax.analysis.averaging import atoms_of, rate_under
from fbljax.analysis.evaluate import evaluate
from fbljax.analysis.fades import warn_of_few_fades
from fbljax.analysis.link import Link, Options, Values, choose_scheme, describe, either
from fbljax.analysis.optima import best_setting
from fbljax.analysis.power import allocate, dual_bound
from fbljax.model.fading import Fading
from fbljax.model.policies import Optimal, Policy
from fbljax.model.rules import GaussLaguerre
from fbljax.model.variable_rate import VariableRate
from fbljax.numerics.batching import map_broadcast
from fbljax.numerics.roots import find_maximum
from fbljax.numerics.special import q_function
from fbljax.numerics.trees import pytree


@jax.jit
def _transmit_snr(policy: Policy, gain: Array) -> Array:
    leaves, structure = jax.tree.flatten(policy)

    def at(values: Values) -> Array:
        one = jax.tree.unflatten(structure, [values[f"{i}"] for i in range(len(leaves))])
        power = jnp.exp(one.log_power(jnp.log(jnp.where(values["gain"] > 0, values["gain"], 1))))
        return jnp.where(values["gain"] > 0, power, jnp.where(values["gain"] == 0, 0, jnp.nan))

    values = {f"{i}": leaf for i, leaf in enumerate(leaves)} | {"gain": gain.astype(leaves[0].dtype)}
    return map_broadcast(at, values, 2**14)


@pytree
class PowerPolicy:
    """From the power gain to the linear transmit SNR. The gain broadcasts with the link's arguments."""

    policy: Policy

    def __call__(self, gain: ArrayLike) -> Array:
        return _transmit_snr(self.policy, jnp.asarray(gain, float))


class OptimalPower(NamedTuple):
    policy: PowerPolicy
    eps: Array
    effective_rate: Array
    upper_bound: Array
    converged: Array


def _bound_at(link: Link, backoff: Array) -> Array:
    return dual_bound(link.with_setting(backoff))


def _optimal_power(options: Options, values: Values) -> OptimalPower:
    link, converged = options.link(values), jnp.array(True)
    if "eps" not in values:
        backoff, _, converged = best_setting(link)
        link = link.with_setting(backoff)
    policy = allocate(link)
    assert isinstance(policy, Optimal)
    rate = rate_under(link, policy)
    if atoms_of(link) is None:
        bound = dual_bound(link, (policy, rate))
    elif "eps" in values:
        bound = dual_bound(link)
    else:  # with a duality gap, the bound peaks at another eps than the rate
        search = link.scheme.search(link.log_snr)._replace(start=link.scheme.setting)
        _, bound, found = find_maximum(Partial(_bound_at, link), search)
        converged &= found
    eps = values.get("eps", q_function(link.scheme.setting))
    bound = jnp.maximum(bound, rate)
    return OptimalPower(PowerPolicy(policy), eps, rate, bound, converged & jnp.isfinite(bound))


def optimal_power(
    *,
    theta: ArrayLike,
    m: ArrayLike,
    snr: ArrayLike | None = None,
    snr_db: ArrayLike | None = None,
    eps: ArrayLike | None = None,
    codewords: ArrayLike = 1,
    fading: Fading | None = None,
    clip: bool = False,
    log_term: bool = False,
    rule: GaussLaguerre | None = None,
) -> OptimalPower:
    """The power policy, and `eps` unless it is given, that maximise `effective_rate` under E[power] <= snr.

    Returns:
        `.policy(gain)`, the linear transmit SNR at a power gain; `.eps`; `.effective_rate` and
        `.upper_bound`, the dual value that no policy can exceed, both in bits per complex channel use; and
        `.converged`. The bound is tight unless the law has only a few distinct gains.

    >>> import fbljax as fbl
    >>> best = fbl.optimal_power(theta=0.1, m=1000, snr_db=0)
    >>> print(f"{best.effective_rate:.5f} {best.upper_bound:.5f} {best.policy(1.0):.3f}")
    0.08913 0.08913 0.158
    """
    numbers = {"theta": theta, "m": m, "codewords": codewords} | either(snr=snr, snr_db=snr_db)
    numbers |= choose_scheme(eps, None, False, optimal_by_default=True)[2]
    options, numbers = describe(
        VariableRate, numbers, fading=fading, power="optimal", clip=clip, log_term=log_term, rule=rule
    )
    best = evaluate(_optimal_power, options, numbers)
    warn_of_few_fades(options, numbers | {"eps": best.eps})
    return best
