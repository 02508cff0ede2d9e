"""The best power policy for short codewords, with a certificate."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from fbljax.analysis.arguments import choose_scheme, describe, evaluate
from fbljax.analysis.codes import named_code
from fbljax.analysis.doubts import warn_of_doubts
from fbljax.engine.link import Link, Options, Values
from fbljax.engine.methods.choice import rate_under
from fbljax.engine.running.primitive import spread_like
from fbljax.engine.running.questions import Effort, Question
from fbljax.engine.solvers import budgets
from fbljax.engine.solvers.optima import best_at_points, effort_of_search
from fbljax.model.codes.base import Code
from fbljax.model.fading.base import Fading
from fbljax.model.policies import Optimal
from fbljax.model.rules import GaussLaguerre
from fbljax.model.service import Service
from fbljax.numerics.arrays import xp
from fbljax.numerics.forks import require_compiler
from fbljax.numerics.trees import pytree

_POLICY = ("cutoff", "tangent", "log_scale", "at_cutoff")
_SERVICE = ("theta", "m", "codewords", "setting")


@jax.jit
def _transmit_snr(policy: Optimal, gain: Array) -> Array:
    gain = gain.astype(policy.cutoff.dtype)
    with jax.numpy_rank_promotion("allow"):
        power = jnp.exp(policy.log_power(jnp.log(jnp.where(gain > 0, gain, 1))))
        return jnp.where(gain > 0, power, jnp.where(gain == 0, 0, jnp.nan))


@pytree
class PowerPolicy:
    """From the power gain to the linear transmit SNR. The gain broadcasts with the link's arguments."""

    policy: Optimal

    def __call__(self, gain: ArrayLike) -> Array:
        require_compiler("a power policy")
        return _transmit_snr(self.policy, jnp.asarray(gain, float))


class OptimalPower(NamedTuple):
    policy: PowerPolicy
    eps: Array
    effective_rate: Array
    upper_bound: Array
    converged: Array


@dataclass(frozen=True)
class _BestPolicy(Question):
    optimise: bool

    def results(self, options: Options) -> tuple[str, ...]:
        return "effective_rate", "upper_bound", "eps", "converged", *_POLICY, *_SERVICE

    def effort(self, link: Link) -> Effort:
        return Effort(*effort_of_search(link)) if self.optimise else Effort()

    def at_points(self, link: Link, values: Values) -> tuple:
        power = link.power
        assert isinstance(power, budgets.OptimalPower)
        converged = xp.array(True)
        bound = None
        if self.optimise:
            if link.is_discrete:  # with a duality gap, the bound peaks at another eps than the rate
                _, bound, converged = best_at_points(link, power.bound)
            link, _, is_certain = best_at_points(link)
            converged = converged & is_certain
        policy = power.allocate(link)
        service = link.service
        rate = rate_under(link, policy)
        bound = xp.maximum(power.bound(link) if bound is None else bound, rate)
        eps = values.get("eps", service.kind.value_of(service.setting))
        numbers = service.theta, service.m, values.get("codewords", 0 * service.m + 1), service.setting
        return (
            rate,
            bound,
            eps,
            converged & xp.isfinite(bound),
            *(getattr(policy, name) for name in _POLICY),
            *numbers,
        )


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
    code: Code | str = "normal",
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
    arguments = locals() | {"power": "optimal"}
    scheme, optimise, setting = choose_scheme(arguments, optimal_by_default=True)
    options, numbers = describe(scheme, arguments)
    found = evaluate(_BestPolicy(optimise), options, numbers | setting)
    warn_of_doubts(options, numbers | {"eps": found["eps"]})
    code_numbers = {name: numbers[name] for name in named_code(code).parameters}
    code_numbers = {name: spread_like(found["m"], x) for name, x in code_numbers.items()}
    service = Service(
        found["theta"],
        found["m"],
        found["codewords"],
        found["setting"],
        options.code.with_parameters(code_numbers),
        scheme,
    )
    policy = PowerPolicy(Optimal(service=service, **{name: found[name] for name in _POLICY}))
    return OptimalPower(policy, *(found[name] for name in OptimalPower._fields[1:]))
