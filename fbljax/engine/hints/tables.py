"""Hints for a table of codes. ψ has a small kink at every knot, so it needs many short panels."""

import numpy as np
from jax import Array

from fbljax.engine.hints.base import Hints, Lattice, SnrSummary
from fbljax.model.codes.table import CodeTable
from fbljax.model.schemes import Adaptive, FixedRate, VariableRate
from fbljax.numerics.arrays import along, join, shape_of, xp
from fbljax.numerics.maxima import SearchRange
from fbljax.numerics.quadrature import flat

_LOST = -5.0  # a backoff below which nothing is decoded


class _Table(Hints):
    """The adaptive choice among the codes, and what the other schemes share with it."""

    landmarked = True
    shared_nodes = 1000

    @property
    def table(self) -> CodeTable:
        assert isinstance(self.service.code, CodeTable)
        return self.service.code

    def _log_snrs_at(self, backoffs: np.ndarray) -> Array:
        """The x = ln g at which each code has each backoff, along two new first axes in that order."""
        service = self.service
        rank = len(shape_of(service.length, service.setting, service.theta))
        return self.table.thresholds(service.length, along(backoffs, rank))

    def log_peak(self) -> Array:
        return xp.zeros_like(self.service.a)

    def flat_below(self) -> Array:
        return xp.maximum(self._log_snrs_at(np.array([_LOST])).min((0, 1)), -14)

    def step(self) -> Array:
        x = self._log_snrs_at(np.array([0.0, 2]))
        return xp.clip((x[:, 1] - x[:, 0]).min() / 3, 0.002, 0.02)

    def rough_edges(self) -> Array:
        count = int(np.clip(200 // self.table.rates.size, 7, 40))
        return flat(self._log_snrs_at(3 * np.sinh(np.linspace(-1.2, 1.7, count))))


class _AtError(_Table):
    """The highest rate within a fixed error. ψ jumps at the SNR from which each code is used."""

    shared_nodes = 1400

    @property
    def break_count(self) -> int:
        return 2 * self.table.rates.size

    def _thresholds(self, more: float = 0.0) -> Array:
        """For each code, the x at which its backoff is the setting plus `more`."""
        return self.table.thresholds(self.service.length, self.service.setting + more)

    def step(self) -> Array:
        return xp.full((), 0.12)

    def flat_below(self) -> Array:
        return self._thresholds().min(0)

    def breaks(self) -> list[Array]:
        return list(self._thresholds())

    def panel_edges(self, law_slope: Array, a: Array) -> list[Array]:
        return [*self.breaks(), *self._thresholds(3.0)]

    def rough_edges(self) -> Array:
        count = int(np.clip(100 // self.table.rates.size, 3, 12))
        return join(*(self._thresholds(more) for more in 6 * np.linspace(0, 1, count) ** 1.5))

    def search_range(self, x: SnrSummary) -> SearchRange:
        return SearchRange(xp.full_like(x.mean, -2), xp.full_like(x.mean, 10), 24, closed=True)

    def lattice(self, x: SnrSummary, clipped: bool, errors_only: bool) -> Lattice:
        return Lattice(self.setting_at, -3.0, 9.0, 0.25)

    def setting_at(self, t: Array) -> Array:
        return t


class _AtRate(_Table):
    """One code at every SNR. The best is sought by its place in the list."""

    @property
    def choices(self) -> int:
        return self.table.rates.size

    def setting_at(self, t: Array) -> Array:
        return xp.array(self.table.rates)[xp.clip(xp.round(t), 0, self.choices - 1).astype(np.int32)]

    def rough_edges(self) -> Array:
        service = self.service
        rank = len(shape_of(service.length, service.setting))
        backoffs = along(4 * np.sinh(np.linspace(-1.2, 2, 48)), rank)
        return self.table.thresholds(service.length, backoffs, self.table.code_for(service.setting))


KNOWN: dict[tuple[type, type], type[Hints]] = {
    (VariableRate, CodeTable): _AtError,
    (FixedRate, CodeTable): _AtRate,
    (Adaptive, CodeTable): _Table,
}
