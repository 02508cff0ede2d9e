"""Plain simulation: run the queue block by block, and count how often its backlog exceeds each level."""

import math
import warnings
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.random import Generator

from fbljax.analysis.simulation.service import Server
from fbljax.analysis.simulation.tail import TIE, Estimate, fitted_exponent, gamma_interval
from fbljax.model.fading.base import Fading
from fbljax.model.fading.sampling import CHUNK, log_gains, sampler

_BATCHES, _FEWEST_BATCHES = 64, 4
_LEVELS, _LEVELS_PER_OCTAVE = 1280, 32  # geometric, since the backlog's scale is not known beforehand
_SPELLS_PER_BATCH = 10  # a batch must be this much longer than the queue's memory
_SPELLS_FOR_FIT, _SPELLS_FOR_REPLAY_FIT = 50, 10  # at the highest level fitted; traces are short


@jax.jit
def _run(backlog: Array, changes: Array, lowest: Array) -> tuple[Array, Array]:
    """Lindley's recursion. Returns the last backlog, and how many levels each one exceeds."""

    def step(backlog: Array, change: Array) -> tuple[Array, Array]:
        backlog = jnp.maximum(backlog + change, 0)
        return backlog, backlog

    backlog, path = lax.scan(step, backlog, changes)
    exceeded = jnp.ceil(_LEVELS_PER_OCTAVE * jnp.log2(path / (lowest * TIE)))
    return backlog, jnp.clip(exceeded, 0, _LEVELS).astype(int)


def _count(
    server: Server,
    gains: Callable[[np.ndarray], np.ndarray],
    rng: Generator,
    lowest: float,
    period: int,
    blocks: int,
) -> tuple[np.ndarray, float]:
    """The blocks by batch and by levels exceeded, and the variance of the backlog's change in one block.

    The batches divide one `period`. Later periods add to the same batches.
    """
    counts, backlog, squares = np.zeros((_BATCHES, _LEVELS + 1), int), np.float64(0), 0.0
    for start in range(0, blocks, CHUNK):
        places, used = np.arange(start, start + CHUNK) % period, slice(blocks - start)
        changes = server.serve(gains(places), rng.random(CHUNK)).change
        last, exceeded = _run(backlog, changes, lowest)
        np.add.at(counts, (places[used] * _BATCHES // period, np.asarray(exceeded)[used]), 1)
        backlog, squares = np.float64(last), squares + np.sum((changes[used] + server.drain) ** 2)
    return counts, squares / blocks


def _groupings(counts: np.ndarray) -> Iterator[np.ndarray]:
    while len(counts) >= _FEWEST_BATCHES:
        yield counts
        counts = counts[::2] + counts[1::2]


def _are_independent(counts: np.ndarray, period: int, memory: float) -> bool:
    """Whether batches outlast the queue's memory, the queue empties in each, and neighbours are not alike."""
    if period < len(counts) * _SPELLS_PER_BATCH * memory or not counts[:, 0].all():
        return False
    busy = counts[:, 1:].sum(1) / counts.sum(1)
    busy -= busy.mean()
    return bool(busy[1:] @ busy[:-1] <= 2 * (busy @ busy) / math.sqrt(busy.size))


def simulate_plainly(
    server: Server, law: Fading, delay: float, blocks: int, rng: Generator, replay: bool
) -> Estimate:
    """The interval comes from the means of long batches.

    A replay goes round the trace with fresh decoding errors. Its batches are stretches of the trace, so going
    round again does not pass for more evidence about the fading.
    """
    at = min(round(_LEVELS_PER_OCTAVE * (6 + max(math.log2(delay), 0))), _LEVELS - 1)
    levels = delay * 2 ** ((np.arange(_LEVELS) - at) / _LEVELS_PER_OCTAVE)
    period, draw = law.gains.size if replay else blocks, sampler(law)
    blocks = period * math.ceil(blocks / period)
    gains = (lambda places: log_gains(law.gains[places])) if replay else (lambda _: draw(rng))
    counts, variance = _count(server, gains, rng, levels[0], period, blocks)

    # A block's arrivals take 1/drain blocks to clear, and chance hides the drift for variance/drain² blocks.
    memory = 1 + 1 / server.drain + variance / server.drain**2
    batches = next((c for c in _groupings(counts) if _are_independent(c, period, memory)), None)
    above = np.cumsum((counts if batches is None else batches)[:, :0:-1], axis=1)[:, ::-1]
    tail = above.sum(0) / blocks
    if batches is None:
        advice = "use a longer trace" if replay else "raise blocks"
        warnings.warn(
            f"{period:,} blocks are too few for a queue with so long a memory, so the interval is 0 to 1: "
            f"{advice}",
            stacklevel=3,
        )
        low, high, exponent = np.zeros(_LEVELS), np.ones(_LEVELS), math.nan
    else:
        spread = np.var(above / batches.sum(1, keepdims=True), axis=0, ddof=1) / len(batches)
        # Violations come in spells. One more would be as long as those at this level or at any below it.
        spell = np.maximum.accumulate(spread / np.maximum(tail, 1 / blocks))
        low, high = gamma_interval(tail, spread, np.maximum(spell, memory / period), len(batches))
        high = np.minimum(high, 1)
        sure = (tail > 0) & (tail >= (_SPELLS_FOR_REPLAY_FIT if replay else _SPELLS_FOR_FIT) * spell)
        exponent = fitted_exponent(levels[sure], np.log(tail[sure]))
    shown = slice(max(np.count_nonzero(tail), at + 1))
    curve = tuple(x[shown] for x in (levels, tail, low, high))
    return Estimate(float(tail[at]), (float(low[at]), float(high[at])), curve, exponent, blocks)
