"""Quadrature rules that a user can choose instead of the accurate default."""

from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import ClassVar

import jax
import numpy as np

_MOST_NODES = 300  # SciPy's recurrence overflows a little beyond this


@jax.tree_util.register_static
@dataclass(frozen=True)
class GaussLaguerre:
    """The `n`-node Gauss-Laguerre rule in the fading gain. `GaussLaguerre(100)` gives the paper's numbers.

    It has no nodes in deep fades, so it is inaccurate once theta·m·snr exceeds a few: use it to compare with
    published figures, not to design.

    >>> import fbljax as fbl
    >>> link = dict(theta=0.1, m=1000, snr_db=0)
    >>> print(f"{fbl.optimal_eps(**link, rule=fbl.GaussLaguerre(100)).effective_rate:.4f}")
    0.0329
    >>> print(f"{fbl.optimal_eps(**link).effective_rate:.4f}")
    0.0338
    """

    n: int
    refinement: ClassVar[int] = 1

    def __post_init__(self) -> None:
        if isinstance(self.n, bool) or not isinstance(self.n, Integral) or not 1 <= self.n <= _MOST_NODES:
            raise ValueError(
                f"GaussLaguerre n = {self.n!r} is out of range: it must be an integer from 1 to {_MOST_NODES}"
            )

    def __repr__(self) -> str:
        return f"GaussLaguerre({self.n})"


@cache
def laguerre_nodes(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes u = ln z, and the logarithms of their weights in an integral over u."""
    from scipy.special import roots_laguerre

    z, weights = roots_laguerre(n)
    used = weights > 0
    u = np.log(z[used])
    return u, np.log(weights[used]) + z[used] - u


@jax.tree_util.register_static
@dataclass(frozen=True)
class Accurate:
    """The default rule. `refinement` multiplies the node counts, for the recheck of a sweep."""

    refinement: float = 1

    def __repr__(self) -> str:
        return "accurate"


Rule = Accurate | GaussLaguerre
