"""A code whose error probability is a user's function."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from fbljax.model.codes.base import FAINTEST, Code, Snr, rate_by_search
from fbljax.model.codes.choice import merit_of_outcomes
from fbljax.numerics.arrays import xp
from fbljax.numerics.functions import UserFunction, user_function
from fbljax.numerics.trees import is_traced

_LEAST_ERROR = 1e-300
_MOST_ERROR = 1 - 2e-16
_HOPELESS_ERROR = 1 - 6e-16  # Q(HOPELESS)


def _require_probabilities(error: UserFunction) -> None:
    """Refuse a function that, at a few dozen usual points, is no probability or falls as the rate rises."""
    snr, m, share = np.ix_([0.1, 1.0, 10, 100], [100.0, 1000], [0.1, 0.5, 0.9, 1, 1.1, 2])
    points = np.broadcast_arrays(snr, m, share * np.log2(1 + snr))
    values = np.asarray(error(*points))
    wrong = ~((values >= 0) & (values <= 1))
    if wrong.any():
        g, length, rate = (x[wrong][0] for x in points)
        raise ValueError(
            f"error({g:g}, {length:g}, {rate:.4g}) = {values[wrong][0]:g} is not a probability from 0 to 1"
        )
    if (np.diff(values) < -1e-9).any():
        raise ValueError("error falls as the rate rises: it must take (snr, m, rate), and give the error")


class CustomCode(Code):
    """A code whose block error probability is the JAX function `error(snr, m, rate)`, of three numbers.

    `snr` is linear, `m` is the codeword's length, and `rate` is in bits per complex channel use. The error
    must rise with the rate. Where no rate has the error that is asked for, nothing is sent.

    >>> import fbljax as fbl, jax.numpy as jnp
    >>> code = fbl.CustomCode(lambda snr, m, rate: jnp.minimum(2 ** (m * (rate - jnp.log2(1 + snr / 2))), 1))
    >>> print(f"{fbl.coding_rate(m=100, snr=2, eps=2**-10, code=code):.4f}")  # the cut-off rate's bound
    0.9000
    """

    accuracy: ClassVar[float] = 1e-6
    cost = 2

    def __init__(self, error: Callable[[Array, Array, Array], Any]) -> None:
        if not callable(error):
            raise ValueError(f"error = {error!r} is not valid: it must be a function of (snr, m, rate)")
        self.name = getattr(error, "__name__", type(error).__name__)
        with jax.enable_x64(), jax.numpy_rank_promotion("allow"):
            self.error = user_function("error", error, "(snr, m, rate)", 3)
            if not is_traced((self.error, xp.zeros(()) + 1)):
                _require_probabilities(self.error)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name})"

    def _error(self, snr: Snr, length: Array, rate: Array) -> Array:
        """The user's error probability, kept off 0 and 1 so that its backoff is finite."""
        error = self.error(*xp.broadcast_arrays(xp.maximum(snr.g, FAINTEST), length, rate))
        return xp.clip(error, _LEAST_ERROR, _MOST_ERROR)

    def backoff(self, snr: Snr, length: Array, rate: Array) -> Array:
        return xp.q_inverse(self._error(snr, length, rate))

    def rate(self, snr: Snr, length: Array, backoff: Array) -> Array:
        # It inverts this class's own `backoff`, so that a subclass's `rate` can build on it.
        return rate_by_search(CustomCode.backoff, self, snr, length, backoff)

    def _merit_at_rate(self, snr: Snr, length: Array, decay: Array, log_rate: Array) -> Array:
        """Straight from the error, which spares the search Q⁻¹ and Q."""
        rate = xp.exp(log_rate)
        error = xp.once(self._error(snr, length, rate))
        value = merit_of_outcomes(rate, xp.log(error), xp.log1p(-error), decay)
        return xp.where(error < _HOPELESS_ERROR, value, -xp.inf)
