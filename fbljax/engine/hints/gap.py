"""The hints of the normal approximation, moved up the axis of x = ln g by its gap."""

from dataclasses import replace

from jax import Array

from fbljax.engine.hints.base import Hints, Lattice, SnrSummary
from fbljax.model.service import Service
from fbljax.numerics.arrays import xp
from fbljax.numerics.maxima import SearchRange
from fbljax.numerics.newton import Search


class Shifted(Hints):
    """The hints of the class `known` for the code without its gap, each moved by `gap` nepers."""

    smooth = True

    def __init__(self, service: Service, known: type[Hints], gap: Array) -> None:
        super().__init__(service)
        self.gap = gap
        self.plain = known(replace(service, code=service.code.with_parameters({})))
        self.lattice_size = known.lattice_size
        self.shared_nodes = known.shared_nodes

    @property
    def break_count(self) -> int:
        return self.plain.break_count

    def step(self) -> Array | float:
        return self.plain.step()

    def log_peak(self) -> Array:
        return self.plain.log_peak()

    def rise(self) -> Array:
        return self.plain.rise()

    def peak_snr(self, tilt: Array) -> Array:
        return self.plain.peak_snr(tilt) * xp.exp(self.gap)

    def flat_below(self) -> Array:
        return self.plain.flat_below() + self.gap

    def flat_above_kink(self) -> Array:
        return self.plain.flat_above_kink() + self.gap

    def settled_above(self, depth: float) -> Array:
        return self.plain.settled_above(depth) + self.gap

    def breaks(self) -> list[Array]:
        return [x + self.gap for x in self.plain.breaks()]

    def kink_or_step(self) -> Array | None:
        x = self.plain.kink_or_step()
        return None if x is None else x + self.gap

    def panel_edges(self, law_slope: Array, a: Array) -> list[Array]:
        return [x + self.gap for x in self.plain.panel_edges(law_slope, a)]

    def tangent_search(self) -> Search:
        search = self.plain.tangent_search()
        return search._replace(start=search.start + self.gap, low=search.low + self.gap)

    def setting_at(self, t: Array) -> Array:
        return self.plain.setting_at(t)

    def _less_gap(self, x: SnrSummary) -> SnrSummary:
        return x._replace(mean=x.mean - self.gap, top=x.top - self.gap)

    def search_range(self, x: SnrSummary) -> SearchRange:
        return self.plain.search_range(self._less_gap(x))

    def lattice(self, x: SnrSummary, clipped: bool, errors_only: bool) -> Lattice:
        return self.plain.lattice(self._less_gap(x), clipped, errors_only)
