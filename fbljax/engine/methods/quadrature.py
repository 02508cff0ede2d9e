"""What the methods for independent blocks have in common: Ψ is a plain mean of ψ over the law."""

from abc import abstractmethod

from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.engine.methods.base import PointMethod
from fbljax.model.codes.base import Snr
from fbljax.model.fading.base import Continuous
from fbljax.model.policies import Constant, Policy
from fbljax.model.service import Service
from fbljax.numerics.arrays import xp
from fbljax.numerics.quadrature import Scaled
from fbljax.numerics.special import log_q


def sent_at_mean_gain(link: Link, policy: Policy) -> tuple[Array, Array]:
    """About the rate and the backoff of a codeword at the mean gain, with no derivatives."""
    link, policy = xp.freeze((link, policy))
    return link.service.send(Snr.from_log(policy.roughly_received(link.log_mean_snr - link.log_snr)))


def weighted(f: Partial, law: Continuous, policy: Policy, u: Array) -> Scaled:
    """The integrand of E[f(x, u)] over u."""
    exponent, factor = f(policy.received(u), u)
    return Scaled(exponent + law.log_density(u), factor)


def _form(service: Service, near_one: Array, x: Array, u: Array) -> Scaled:
    return service.form(near_one, Snr.from_log(x))


def _outcome(service: Service, errors_are_rare: Array, x: Array, u: Array) -> Scaled:
    backoff = service.send(Snr.from_log(x))[1]
    return Scaled(log_q(xp.where(errors_are_rare, backoff, -backoff)), 1.0)


class Quadrature(PointMethod):
    """A rule for means over the marginal law of the gain."""

    @abstractmethod
    def mean(self, f: Partial, link: Link, policy: Policy, rises: Array) -> Scaled:
        """E[f(x, u)], where u = ln z is the gain and x = ln g the received SNR.

        `f` has the kinks and steps of the link's ψ. Where it `rises`, it is like the deficit, which vanishes
        in deep fades. Elsewhere it is like the excess, which vanishes at high gains.
        """

    def mean_outcomes(self, link: Link, policy: Policy) -> tuple[Scaled, Array]:
        """The mean error and success of a codeword. The rarer is integrated, so both keep their digits."""
        if isinstance(policy, Constant) and link.service.code.error_is_step:
            link = link.with_service(theta=xp.zeros((), link.log_snr.dtype))  # one mean serves every theta
        errors_are_rare = sent_at_mean_gain(link, policy)[1] > 0
        rare = self.mean(Partial(_outcome, link.service, errors_are_rare), link, policy, ~errors_are_rare)
        common = xp.maximum(1 - rare.value(), 0)
        exponent = xp.where(errors_are_rare, rare.exponent, 0)
        error = Scaled(exponent, xp.where(errors_are_rare, rare.factor, common))
        return error, xp.where(errors_are_rare, common, rare.value())

    def effective_rate(self, link: Link, policy: Policy, near_one: Array) -> Array:
        service = link.service
        if service.has_mean_error:
            return service.effective_rate(*service.form_from_errors(*self.mean_outcomes(link, policy)))
        mean = self.mean(Partial(_form, service, near_one), link, policy, near_one)
        return service.effective_rate(near_one, mean)
