"""Channels whose received SNR is not the mean SNR times a gain of one fixed law."""

from abc import abstractmethod
from typing import Any, Self

from jax import Array

from fbljax.model.fading.base import Continuous


class ReceivedSnr(Continuous):
    """A law of the received SNR g, given the mean SNR. A subclass states `log_density_given`.

    An example is the effective SNR of a codeword that spans several gains, whose law changes its shape as the
    mean SNR grows. The engine sees the law of z = g/snr at each operating point, so `outline` is in
    u = ln z, as for any law, and may use `self.log_snr`. A design takes more mean SNR to give more service.

    There is no gain for a power policy to follow, or for a chain to move, so both are refused.
    """

    equation = (*Continuous.equation, "log_density_given")

    @abstractmethod
    def log_density_given(self, x: Array, log_snr: Array) -> Array:
        """ln of the density of x = ln g, where `log_snr` is ln of the mean SNR."""

    def given(self, log_snr: Any) -> Self:
        return self.with_parameters(self.parameters | {"log_snr": log_snr})

    @property
    def log_snr(self) -> Array:
        """ln of the mean SNR. Only the law that `given` returns has one."""
        return self.parameters["log_snr"]

    def log_density_at(self, u: Array, z: Array) -> Array:
        return self.log_density_given(u + self.log_snr, self.log_snr)
