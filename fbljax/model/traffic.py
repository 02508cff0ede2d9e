"""Traffic: how the bits of a mean `arrival_rate` reach the queue.

With Ψ from the service, the Chernoff bound on the delay is

    violation <= exp(burst)·A^random·Ψ^delay     for any theta with A·Ψ <= 1,

where A = E[exp(theta·arrivals)] per block. For packets, `violation` is the share of them that is late.
"""

from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array
from numpy.random import Generator

from fbljax.model.parameters import checked
from fbljax.numerics.arrays import xp
from fbljax.numerics.trees import is_traced


class Traffic:
    """A constant flow. Its subclasses are packets of `bits` bits. Each is a pytree."""

    random: ClassVar[bool] = False  # whether others can arrive in the same block as a packet, by chance
    bits: Any = 0.0

    @classmethod
    def of(cls, bits: Any) -> "Traffic":
        """This kind of traffic with packets of `bits` bits, which are not checked."""
        traffic = object.__new__(cls)
        traffic.bits = bits
        return traffic

    def __init_subclass__(cls) -> None:
        _register(cls)

    def burst(self, theta: Array) -> Array:
        """theta·bits: what a packet's own size adds to ln of the bound on the violation."""
        return theta * self.bits

    def log_bunching(self, theta: Array) -> tuple[Array | float, Array | float]:
        """ln(effective bandwidth/mean rate) of the arrivals, and its derivative by ln theta.

        The effective bandwidth is ln A/theta, in bits a block.
        """
        return 0.0, 0.0

    def theta_for(self, log_moment: float, mean: float) -> float:
        """The theta in 1/bit at which ln A equals `log_moment`, if `mean` bits arrive in a block."""
        return log_moment / mean


def _register(cls: type[Traffic]) -> None:
    jax.tree_util.register_pytree_node(cls, lambda x: ((x.bits,), None), lambda _, leaves: cls.of(*leaves))


_register(Traffic)


class Packets(Traffic):
    """Packets of `bits` bits. A subclass states when they arrive."""

    def __init__(self, *, bits: Any) -> None:
        if not is_traced(bits):
            bits = checked("bits", bits)
            bits = bits if bits.ndim else float(bits)
        self.bits = bits

    def __repr__(self) -> str:
        return f"{type(self).__name__}(bits={self.bits})"

    def counts(
        self, mean: float, clock: np.ndarray, span: Any, rng: Generator, tilt: float = 0.0
    ) -> np.ndarray:
        """How many packets arrive within `span` blocks after each time in `clock`, if one came at time zero.

        Args:
            mean: the mean number of packets in a block.
            tilt: a random count is drawn with the extra weight exp(tilt·count).
        """
        raise NotImplementedError


class Periodic(Packets):
    """One packet of `bits` bits every bits/(m·arrival_rate) blocks, which need not be a whole number.

    >>> import fbljax as fbl
    >>> packets = fbl.Periodic(bits=256)
    >>> design = fbl.min_snr(traffic=packets, arrival_rate=0.256, m=200, delay=5, violation=1e-5)
    >>> print(f"{design.snr_db:.2f}")
    10.28
    """

    def counts(
        self, mean: float, clock: np.ndarray, span: Any, rng: Generator, tilt: float = 0.0
    ) -> np.ndarray:
        return np.floor((clock + span) * mean) - np.floor(clock * mean)


class Poisson(Packets):
    """Packets of `bits` bits at random times, m·arrival_rate/bits of them a block on average."""

    random = True

    def log_bunching(self, theta: Array) -> tuple[Array, Array]:
        burst = self.burst(theta)
        scaled = xp.exprel(-burst)
        return burst + xp.log(scaled), 1 / scaled - 1

    def theta_for(self, log_moment: float, mean: float) -> float:
        return float(np.log1p(log_moment * self.bits / mean) / self.bits)

    def counts(
        self, mean: float, clock: np.ndarray, span: Any, rng: Generator, tilt: float = 0.0
    ) -> np.ndarray:
        return rng.poisson(mean * np.exp(tilt) * span, clock.shape).astype(float)
