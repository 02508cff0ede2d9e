"""The hints of the normal approximation, moved up by a gap."""

from dataclasses import replace

from jax import Array

from fbljax.engine.hints.base import Hints, Lattice, Reception
from fbljax.model.codes.normal import Normal
from fbljax.model.service import Service
from fbljax.numerics.arrays import xp
from fbljax.numerics.maxima import Terrain
from fbljax.numerics.roots import Search


class Shifted(Hints):
    smooth = True

    def __init__(self, service: Service, known: type[Hints]) -> None:
        super().__init__(service)
        assert isinstance(service.code, Normal) and service.code.log_gap is not None
        self.gap = service.code.log_gap
        self.plain = known(replace(service, code=service.code.with_parameters({})))
        self.lattice_size, self.shared_nodes = known.lattice_size, known.shared_nodes

    @property
    def break_count(self) -> int:
        return self.plain.break_count

    def step(self) -> Array | float:
        return self.plain.step()

    def log_peak(self) -> Array:
        return self.plain.log_peak()

    def rise(self) -> Array:
        return self.plain.rise()

    def crest(self, tilt: Array) -> Array:
        return self.plain.crest(tilt) * xp.exp(self.gap)

    def flat_below(self) -> Array:
        return self.plain.flat_below() + self.gap

    def flat_above_kink(self) -> Array:
        return self.plain.flat_above_kink() + self.gap

    def settled_above(self, depth: float) -> Array:
        return self.plain.settled_above(depth) + self.gap

    def breaks(self) -> list[Array]:
        return [x + self.gap for x in self.plain.breaks()]

    def focus(self) -> Array | None:
        return None if (x := self.plain.focus()) is None else x + self.gap

    def panel_edges(self, law_slope: Array, a: Array) -> list[Array]:
        return [x + self.gap for x in self.plain.panel_edges(law_slope, a)]

    def tangent_search(self) -> Search:
        start, step, low, high = self.plain.tangent_search()
        return Search(start + self.gap, step, low + self.gap, high)

    def setting_at(self, t: Array) -> Array:
        return self.plain.setting_at(t)

    def _seen(self, x: Reception) -> Reception:
        return x._replace(mean=x.mean - self.gap, top=x.top - self.gap)

    def terrain(self, x: Reception) -> Terrain:
        return self.plain.terrain(self._seen(x))

    def lattice(self, x: Reception, clipped: bool, errors_only: bool) -> Lattice:
        return self.plain.lattice(self._seen(x), clipped, errors_only)
