"""A code whose error probability is a user's function."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.model.codes.base import Code, Snr, merit
from fbljax.model.codes.normal import Normal
from fbljax.numerics.arrays import xp
from fbljax.numerics.functions import UserFunction, user_function
from fbljax.numerics.roots import Search, as_root_of, locate_root
from fbljax.numerics.trees import is_traced

_FAINTEST, _LEAST_ERROR, _MOST_ERROR = 1e-30, 1e-300, 1 - 2e-16
_GOLDEN = (math.sqrt(5) - 1) / 2


def _require_probabilities(error: UserFunction) -> None:
    snr, m, share = np.ix_([0.1, 1.0, 10, 100], [100.0, 1000], [0.1, 0.5, 0.9, 1, 1.1, 2])
    points = np.broadcast_arrays(snr, m, share * np.log2(1 + snr))
    values = np.asarray(error(*points))
    if (wrong := ~((values >= 0) & (values <= 1))).any():
        g, length, rate = (x[wrong][0] for x in points)
        raise ValueError(
            f"error({g:g}, {length:g}, {rate:.4g}) = {values[wrong][0]:g} is not a probability from 0 to 1"
        )
    if (np.diff(values) < -1e-9).any():
        raise ValueError("error falls as the rate rises: it must take (snr, m, rate), and give the error")


def _surplus(code: "CustomCode", snr: Snr, length: Array, backoff: Array, unit: Array, t: Array) -> Array:
    return backoff - code.backoff(snr, length, t * unit)


def _merit(code: "CustomCode", snr: Snr, length: Array, decay: Array, log_rate: Array) -> Array:
    backoff = code.backoff(snr, length, rate := xp.exp(log_rate))
    return xp.where(backoff > -8, merit(rate, backoff, decay), -xp.inf)


@jax.tree_util.register_pytree_node_class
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
    may_be_negative: ClassVar[bool] = True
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
        return f"CustomCode({self.name})"

    def tree_flatten(self) -> tuple[tuple, str]:
        return (self.error,), self.name

    @classmethod
    def tree_unflatten(cls, name: str, children: tuple) -> "CustomCode":
        code = object.__new__(cls)
        code.name, [code.error] = name, children
        return code

    def backoff(self, snr: Snr, length: Array, rate: Array) -> Array:
        error = self.error(*xp.broadcast_arrays(xp.maximum(snr.g, _FAINTEST), length, rate))
        return xp.q_inverse(xp.clip(error, _LEAST_ERROR, _MOST_ERROR))

    def rate(self, snr: Snr, length: Array, backoff: Array) -> Array:
        """In units of about one deviation of the rate."""
        unit = xp.freeze(xp.sqrt((xp.minimum(snr.g, 1) + _FAINTEST) / length))
        surplus = Partial(_surplus, self, snr, length, backoff, unit)
        start = xp.freeze(Normal().rate(snr, length, backoff)) / unit
        is_positive = xp.freeze(surplus)(0 * start + 1e-12) <= 0
        low, high = xp.where(is_positive, 1e-12, -100 / unit), xp.where(is_positive, 1e4 / unit, 1e-12)
        root = locate_root(surplus, Search(start, 1.0, low, high))
        t = as_root_of(surplus, xp.where(root.converged, root.x, 1), root.converged)
        return xp.where(root.converged, t * unit, xp.where(is_positive, xp.nan, 0))

    def best(self, snr: Snr, length: Array, decay: Array) -> tuple[Array, Array]:
        """By golden section over the logarithm of the rate."""
        frozen = xp.freeze(objective := Partial(_merit, self, snr, length, decay))

        def step(_: int, state: tuple) -> tuple:
            """The maximum lies between the two ends, and `inner` is the best point so far."""
            near, inner, far, value = state
            found = frozen(trial := inner + (1 - _GOLDEN) * (far - inner))
            better = (found > value) | ((found == value) & (trial < inner))
            return tuple(
                xp.where(better, new, old)
                for new, old in zip((inner, trial, far, found), (trial, inner, near, value), strict=True)
            )

        top = xp.freeze(xp.log(2 * snr.capacity + 8 / length) + 0 * decay)
        start = top - 45 * (1 - _GOLDEN)
        _, x, _, value = xp.repeat_loop(40, step, (top, start, top - 45, frozen(start)))
        x = as_root_of(Partial(lambda f, x: xp.slope(f, x)[1], objective), x, (x > top - 44) & (value > -1e3))
        return (rate := xp.exp(x)), self.backoff(snr, length, rate)
