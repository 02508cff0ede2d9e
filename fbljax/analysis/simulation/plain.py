"""Plain simulation: run the queue block by block, and count how often its backlog exceeds each level."""

import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.random import Generator

from fbljax.analysis.simulation.packets import Arrivals
from fbljax.analysis.simulation.service import Server
from fbljax.analysis.simulation.tail import TIE, Estimate, fitted_exponent, gamma_interval
from fbljax.model.fading.base import Fading
from fbljax.model.fading.paths import coherence, path_of
from fbljax.model.fading.sampling import CHUNK, log_gains
from fbljax.model.traffic import Packets

_BATCHES, _FEWEST_BATCHES = 64, 4
_LEVELS, _LEVELS_PER_OCTAVE = 1280, 32  # geometric, since the backlog's scale is not known beforehand
_SPELLS_PER_BATCH = 10  # a batch must be this much longer than the queue's memory
_SPELLS_FOR_FIT, _SPELLS_FOR_REPLAY_FIT = 50, 10  # at the highest level fitted; traces are short


@jax.jit
def _backlogs(backlog: Array, changes: Array) -> Array:
    """Lindley's recursion."""
    return lax.scan(lambda backlog, change: (jnp.maximum(backlog + change, 0),) * 2, backlog, changes)[1]


def _tally(values: np.ndarray, lowest: float, batches: np.ndarray, weights: Any = None) -> np.ndarray:
    """By batch, and by the number of levels exceeded."""
    exceeded = np.ceil(_LEVELS_PER_OCTAVE * np.log2(np.maximum(values / (lowest * TIE), 1)))
    cells = batches * (_LEVELS + 1) + np.minimum(exceeded, _LEVELS).astype(int)
    return np.bincount(cells, weights, _BATCHES * (_LEVELS + 1)).reshape(_BATCHES, -1)


def _count(
    server: Server, gains: Iterator[np.ndarray], rng: Generator, lowest: float, period: int, blocks: int
) -> tuple[np.ndarray, float]:
    """Tallies of the backlogs and of the delays, and the variance of the backlog's change in one block.

    The batches divide one `period`. Later periods add to the same batches.
    """
    counts, path, squares = np.zeros((_BATCHES, 2, _LEVELS + 1)), np.zeros(1), 0.0
    packets = Arrivals(server.traffic, rng) if isinstance(server.traffic, Packets) else None
    for start in range(0, blocks, CHUNK):
        used = slice(blocks - start)
        batches = (np.arange(start, start + CHUNK) % period * _BATCHES // period)[used]
        changes = server.serve(next(gains), rng.random(CHUNK)).change
        service, changes = 1 - changes, changes + (packets.next(CHUNK) - 1 if packets else 0)
        path = np.asarray(_backlogs(path[-1], changes))
        counts[:, 0] += _tally(path[used], lowest, batches)
        if packets:
            delays, weights, batches = packets.departures(
                service[used], path, batches, start + CHUNK >= blocks
            )
            counts[:, 1] += _tally(delays, lowest, batches, weights)
        squares += np.sum((changes[used] + server.drain) ** 2)
    if not packets:
        counts[:, 1] = counts[:, 0]
    elif not counts[:, 1].any():
        raise ValueError(f"no packet arrived in {blocks:,} blocks: raise blocks")
    return counts, squares / blocks


def _replayed(law: Any, period: int) -> Iterator[np.ndarray]:
    for start in itertools.count(0, CHUNK):
        places = np.arange(start, start + CHUNK) % period * getattr(law, "samples_per_block", 1)
        yield log_gains(law.gains[places.astype(int)])


def _groupings(counts: np.ndarray) -> Iterator[np.ndarray]:
    while len(counts) >= _FEWEST_BATCHES:
        yield counts
        counts = counts[::2] + counts[1::2]


def _are_independent(counts: np.ndarray, period: int, memory: float) -> bool:
    """Whether batches outlast the queue's memory, the queue empties in each, and neighbours are not alike."""
    counts, packets = counts[:, 0], counts[:, 1].sum(1)
    if period < len(counts) * _SPELLS_PER_BATCH * memory or not (counts[:, 0].all() and packets.all()):
        return False
    busy = counts[:, 1:].sum(1) / counts.sum(1)
    busy -= busy.mean()
    return bool(busy[1:] @ busy[:-1] <= 2 * (busy @ busy) / math.sqrt(busy.size))


def simulate_plainly(
    server: Server,
    law: Fading,
    delay: float,
    blocks: int,
    rng: Generator,
    replay: bool,
    doppler: float | None,
) -> Estimate:
    """The interval comes from the means of long batches.

    A replay goes round the trace with fresh decoding errors. Its batches are stretches of the trace, so going
    round again does not pass for more evidence about the fading.
    """
    at = min(round(_LEVELS_PER_OCTAVE * (6 + max(math.log2(delay), 0))), _LEVELS - 1)
    levels = delay * 2 ** ((np.arange(_LEVELS) - at) / _LEVELS_PER_OCTAVE)
    period = int(law.gains.size / getattr(law, "samples_per_block", 1)) if replay else blocks
    blocks = period * math.ceil(blocks / period)
    gains = _replayed(law, period) if replay else path_of(law, rng, doppler)
    counts, variance = _count(server, gains, rng, levels[0], period, blocks)

    # A block's arrivals take 1/drain blocks to clear, and chance hides the drift for variance/drain² blocks.
    lasting = coherence(law, doppler)
    memory = lasting + 1 / server.drain + (2 * lasting - 1) * variance / server.drain**2
    batches = next((c for c in _groupings(counts) if _are_independent(c, period, memory)), None)
    delays = (counts if batches is None else batches)[:, 1]
    above = np.cumsum(delays[:, :0:-1], axis=1)[:, ::-1]
    tail, rarest = above.sum(0) / delays.sum(), 1 / min(delays.sum(), blocks)
    if batches is None:
        advice = "use a longer trace" if replay else "raise blocks"
        warnings.warn(
            f"{period:,} blocks are too few for a queue with so long a memory, so the interval is 0 to 1: "
            f"{advice}",
            stacklevel=3,
        )
        low, high, exponent = np.zeros(_LEVELS), np.ones(_LEVELS), math.nan
    else:
        spread = np.var(above / delays.sum(1, keepdims=True), axis=0, ddof=1) / len(batches)
        # Violations come in spells. One more would be as long as those at this level or at any below it.
        spell = np.maximum.accumulate(spread / np.maximum(tail, rarest))
        low, high = gamma_interval(
            tail, spread, np.maximum(spell, max(memory / period, rarest)), len(batches)
        )
        high = np.minimum(high, 1)
        sure = (tail > 0) & (tail >= (_SPELLS_FOR_REPLAY_FIT if replay else _SPELLS_FOR_FIT) * spell)
        exponent = fitted_exponent(levels[sure], np.log(tail[sure]))
    shown = slice(max(np.count_nonzero(tail), at + 1))
    curve = tuple(x[shown] for x in (levels, tail, low, high))
    return Estimate(float(tail[at]), (float(low[at]), float(high[at])), curve, exponent, blocks)
