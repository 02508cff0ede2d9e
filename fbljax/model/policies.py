"""Power policies: maps from the fading gain u = ln z to the received SNR x = ln g."""

from jax import Array

from fbljax.model.fading import Continuous
from fbljax.model.schemes import Scheme
from fbljax.numerics.trees import pytree


class Policy:
    def received(self, u: Array) -> Array:
        """ln g, or −inf where the transmitter is silent."""
        raise NotImplementedError

    def flat_below(self, scheme: Scheme) -> Array:
        """The u below which ψ has no more features."""
        raise NotImplementedError

    def breaks(self, scheme: Scheme, law: Continuous) -> list[Array]:
        """The u at which the quadrature must start a new piece."""
        raise NotImplementedError


@pytree
class Constant(Policy):
    log_snr: Array

    def received(self, u: Array) -> Array:
        return u + self.log_snr

    def flat_below(self, scheme: Scheme) -> Array:
        return scheme.flat_below() - self.log_snr

    def breaks(self, scheme: Scheme, law: Continuous) -> list[Array]:
        return [x - self.log_snr for x in scheme.breaks()]
