"""Gains drawn under a tilt, backwards in time, with their exact likelihood ratios.

With memory, each transition is weighted by ψ and by the eigenvector h of the kernel times ψ. Both are taken
from a table. Its errors cost variance only, since the ratio is that of what is really drawn.
"""

import functools
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.sparse.linalg import eigsh
from scipy.special import logsumexp

from fbljax.analysis.simulation.service import Server
from fbljax.model.fading.base import Continuous, Discrete, Fading
from fbljax.model.fading.diffusions import Diffusion, half_width
from fbljax.model.fading.markov import States
from fbljax.model.fading.paths import atoms_by_state
from fbljax.model.fading.sampling import Rows, Table, tabulate
from fbljax.numerics.arrays import on_host
from fbljax.numerics.perron import perron, stationary_law
from fbljax.numerics.quadrature import Scaled

Drawn = tuple[np.ndarray, np.ndarray, np.ndarray]  # the state to go on from, u, and ln of the ratio


class Proposal:
    """For independent blocks. A first block may count only by a `fraction`."""

    def __init__(self, server: Server, law: Any) -> None:
        self.server, self.law, self._spare = server, law, dict[float, np.ndarray]()
        self._tilted: Any = functools.cache(self._tilt)

    def _log_psi(self, u: np.ndarray, tilt: float) -> np.ndarray:
        return self.server.expected(u, tilt).log_moment

    def _table(self, tilt: float) -> Table:
        return tabulate(self.law, lambda u: self._log_psi(u, tilt))

    def _tilt(self, tilt: float) -> Any:
        return self._table(tilt)

    def mean_service(self, tilt: float) -> float:
        table = self._tilted(tilt)
        return 1 - float(table.shares @ self.server.expected(table.centres, tilt).mean_change)

    def first(self, count: int, tilt: float, fraction: float, rng: Generator) -> Drawn:
        return self.after(np.zeros(count), tilt * fraction, rng)

    def after(self, states: np.ndarray, tilt: float, rng: Generator) -> Drawn:
        if self._spare.get(tilt, np.empty((2, 0))).shape[1] < states.size:
            self._spare[tilt] = np.stack(self._tilted(tilt).draw_weighted(rng))
        (u, log_ratio), self._spare[tilt] = np.split(self._spare[tilt], [states.size], 1)
        return states, u, log_ratio


class _OnStates(Proposal):
    def __init__(self, server: Server, law: Discrete, chain: States) -> None:
        super().__init__(server, law)
        self.u, self.within = np.asarray(law.atoms().log_gains), atoms_by_state(law, chain)
        self.shares = np.asarray(chain.stationary)
        self.backwards = np.asarray(chain.transition).T * self.shares / self.shares[:, None]
        self._atoms = functools.cache(self._weigh_atoms)

    def _weigh_atoms(self, tilt: float) -> tuple[Rows, np.ndarray]:
        logs = self.within + self._log_psi(self.u, tilt)
        return Rows.of(logs), logsumexp(logs, 1)

    def _tilt(self, tilt: float) -> tuple[Rows, np.ndarray]:
        log_psi = self._atoms(tilt)[1]
        with on_host():
            h = perron(self.backwards, Scaled(log_psi, np.ones_like(log_psi)))[1]
            log_h = h.exponent + np.log(h.factor + 1e-300)
            return Rows.of(np.log(self.backwards) + log_psi + log_h), log_h

    def mean_service(self, tilt: float) -> float:
        with on_host():
            shares = stationary_law(self._tilted(tilt)[0].chances) @ self._atoms(tilt)[0].chances
        return 1 - float(shares @ self.server.expected(self.u, tilt).mean_change)

    def _with_gains(self, states: np.ndarray, ratio: np.ndarray, tilt: float, rng: Generator) -> Drawn:
        rows = self._atoms(tilt)[0]
        atoms = rows.draw(states, rng)
        return states, self.u[atoms], self.within[states, atoms] + np.log(ratio / rows.chances[states, atoms])

    def first(self, count: int, tilt: float, fraction: float, rng: Generator) -> Drawn:
        start = Rows.of((np.log(self.shares) + self._atoms(tilt * fraction)[1] + self._tilted(tilt)[1])[None])
        states = start.draw(np.zeros(count, int), rng)
        return self._with_gains(states, self.shares[states] / start.chances[0, states], tilt * fraction, rng)

    def after(self, states: np.ndarray, tilt: float, rng: Generator) -> Drawn:
        rows, before = self._tilted(tilt)[0], states.astype(int)
        states = rows.draw(before, rng)
        return self._with_gains(
            states, self.backwards[before, states] / rows.chances[before, states], tilt, rng
        )


class _OnNodes(Proposal):
    """The density of the next gain is linear between nodes, in that gain and in the last."""

    def __init__(self, server: Server, law: Any, chain: Diffusion) -> None:
        super().__init__(server, law)
        self.chain, self.u = chain, self._nodes(chain)
        edges = np.r_[self.u[0], self.u, self.u[-1]]
        self.below, self.above = np.diff(edges)[:-1], np.diff(edges)[1:]
        self.areas = (self.below + self.above) / 2
        with on_host():
            self.log_shares = law.log_density(self.u) + np.log(self.areas)
            self.log_kernel = chain.log_transition(self.u[:, None], self.u)
        self._psi = functools.cache(lambda tilt: self._log_psi(self.u, tilt))

    def _nodes(self, chain: Any) -> np.ndarray:
        """Evenly in the gain and in the chain's own scale, and closely where ψ is rough."""
        table = self._table(self.server.exponent)
        rough = table.starts[np.searchsorted(np.cumsum(table.shares), np.linspace(1e-7, 1 - 1e-7, 120))]
        log_psi = self._log_psi(table.starts, self.server.exponent)
        with on_host():
            low, high = self.law.outline(np.float64(36))[:2]
            well = table.starts[np.argmax(log_psi + chain.log_stay(table.starts))]
            around = chain.gain_at(chain.index_of(well) - half_width(chain.persistence))
            low = min(low, rough[0] - 3, max(around, well + low - high))
            even = chain.gain_at(np.linspace(chain.index_of(low), chain.index_of(high), 1000))
        return np.unique(np.clip(np.r_[even, rough, np.linspace(low, high, 400)], low, high).round(9))

    def _tilt(self, tilt: float) -> tuple[Rows, np.ndarray, np.ndarray]:
        halves = (self.log_shares + self._psi(tilt)) / 2
        logs = self.log_kernel + halves + halves[:, None]
        vector = np.abs(
            eigsh(np.exp(np.maximum(logs - logs.max(), -300)), 1, v0=0 * halves + 1, tol=1e-8)[1][:, 0]
        )
        logs = self.log_kernel + halves + np.log(vector + 1e-14)
        return Rows.of(logs), logsumexp(logs, 1), vector * vector

    def mean_service(self, tilt: float) -> float:
        return 1 - float(self._tilted(tilt)[2] @ self.server.expected(self.u, tilt).mean_change)

    def _between(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left = np.clip(np.searchsorted(self.u, u) - 1, 0, self.u.size - 2)
        return left, (u - self.u[left]) / self.above[left]

    def _draw(self, rows: Rows, left: np.ndarray, part: Any, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """A gain from a mixture of two rows, and ln of the law's density over that."""
        node = rows.draw(left + (rng.random(left.size) < part), rng)
        is_above = rng.random(left.size) * 2 * self.areas[node] < self.above[node]
        u = self.u[node] + np.where(is_above, self.above[node], -self.below[node]) * (
            1 - np.sqrt(rng.random(left.size))
        )
        column, share = self._between(u)
        density = sum(
            weight
            * rows.chances[np.minimum(left + i, len(rows.chances) - 1), column + j]
            / self.areas[column + j]
            for i, row_weight in enumerate((1 - part, part))
            for j, weight in enumerate((row_weight * (1 - share), row_weight * share))
        )
        with on_host():
            return u, self.law.log_density(u) - np.log(density)

    def first(self, count: int, tilt: float, fraction: float, rng: Generator) -> Drawn:
        start = Rows.of((self.log_shares + self._psi(tilt * fraction) + self._tilted(tilt)[1])[None])
        u, log_ratio = self._draw(start, np.zeros(count, int), 0.0, rng)
        return u, u, log_ratio

    def after(self, states: np.ndarray, tilt: float, rng: Generator) -> Drawn:
        u, log_ratio = self._draw(self._tilted(tilt)[0], *self._between(states), rng)
        with on_host():
            return u, u, log_ratio + self.chain.log_transition(states, u)


def proposal_for(server: Server, law: Fading) -> Proposal:
    with on_host():
        chain = law.chain()
    if isinstance(chain, States) and isinstance(law, Discrete):
        return _OnStates(server, law, chain)
    if isinstance(chain, Diffusion) and isinstance(law, Continuous):
        return _OnNodes(server, law, chain)
    return Proposal(server, law)
