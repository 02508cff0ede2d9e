"""A table of a standard's codes, which are known by nominal rates a little above their own."""

from typing import Any

import jax
import numpy as np
from jax import Array

from fbljax.model.codes.table import CodeTable
from fbljax.numerics.arrays import along, xp

_SAME_RATE = 5e-4  # a rate that was typed to four digits names a listed one


@jax.tree_util.register_static
class NominalTable(CodeTable):
    """A `CodeTable` in which a code is also chosen by its `nominal` rate, which is one more column."""

    def __init__(self, *, nominal: np.ndarray, **columns: Any) -> None:
        super().__init__(**columns)
        nominal_of = dict(zip(columns["rate"], nominal, strict=True))
        self._known_as = np.r_[self.rates, [nominal_of[rate] for rate in self.rates]]

    def _nearest(self, rate: Array) -> Array:
        return xp.abs(along(self._known_as, np.ndim(rate)) - rate).argmin(0)

    def code_for(self, rate: Array) -> Array:
        return self._nearest(rate) % self.rates.size

    def offered(self, rate: Array) -> Array:
        named = xp.array(self._known_as)[self._nearest(rate)]
        own = xp.array(self.rates)[self.code_for(rate)]
        return xp.where(xp.abs(rate - named) <= _SAME_RATE * named, own, xp.nan)
