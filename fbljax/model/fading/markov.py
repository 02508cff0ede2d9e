"""Fading that follows a finite Markov chain: one that is given, or one fitted to a trace."""

import math
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from fbljax.model.fading.base import Atoms, Discrete
from fbljax.model.fading.gains import unit_mean
from fbljax.numerics.arrays import on_host, xp
from fbljax.numerics.perron import stationary_law
from fbljax.numerics.trees import is_traced

_MOST_STATES = 1024
_FITTED_STATES = 32
_GRADING = 2.0  # the k-th state ends at the quantile (k/states)^grading
_FEWEST_IN_A_STATE = 16
_FEWEST_BLOCKS = 200
_FEWEST_FADES = 20
_MOST_SCALINGS = 20_000


class States(NamedTuple):
    """A chain over runs of a law's atoms. Within a state, an atom is drawn afresh in each block."""

    transition: Any
    stationary: Any
    of_atoms: Any  # the state of each atom, in rising order

    def gap(self) -> float:
        """The spectral gap: the part of its past that the chain forgets in a block. Not under a trace."""
        values = np.sort(np.linalg.eigvals(self.transition).real)
        return max(float(1 - values[-2]), 1e-15) if values.size > 1 else 1.0


def _checked_transition(transition: Any, size: int) -> np.ndarray:
    """The matrix as floats, if it is the transition of an irreducible chain of `size` states."""
    from scipy.sparse.csgraph import breadth_first_order

    try:
        matrix = np.asarray(transition).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise ValueError("transition must be a square matrix of real numbers") from None
    if matrix.shape != (size, size):
        raise ValueError(
            f"transition has shape {matrix.shape}: it must be {size} by {size}, a row and a column for each "
            "gain"
        )
    valid = (matrix >= 0) & (matrix <= 1 + 1e-6)
    if not valid.all():
        i, j = np.argwhere(~valid)[0]
        raise ValueError(f"transition[{i}, {j}] = {matrix[i, j]:g} is not a probability from 0 to 1")
    miss = np.abs(matrix.sum(1) - 1)
    if miss.max() > 1e-6:
        hint = ". Its columns do, so transpose it" if np.abs(matrix.sum(0) - 1).max() <= 1e-6 else ""
        raise ValueError(
            f"row {miss.argmax()} of transition sums to {matrix[miss.argmax()].sum():.9g}: each row holds "
            f"the chances of the next state, and must sum to one{hint}"
        )
    for links, text in (
        (matrix, "state {} cannot be reached from state 0"),
        (matrix.T, "state {} never leads to state 0"),
    ):
        reached = breadth_first_order(1.0 * (links > 0), 0, return_predecessors=False)
        missed = np.setdiff1d(np.arange(size), reached)
        if missed.size:
            raise ValueError(
                f"transition is not irreducible: {text.format(missed[0])}, so the link has no one long-run "
                "law"
            )
    return matrix


class MarkovFading(Discrete):
    """A finite chain of linear power `gains`, where `transition[i][j]` is the chance that gain j follows i.

    The gains are rescaled to a long-run mean of one. The chain must be irreducible.

    >>> import fbljax as fbl
    >>> blocked = fbl.MarkovFading([0, 1], [[0.9, 0.1], [0.01, 0.99]])
    >>> design = fbl.max_arrival_rate(m=200, snr_db=10, delay=200, violation=1e-5, fading=blocked)
    >>> print(f"{design.arrival_rate:.2f}")
    2.72
    """

    def __init__(self, gains: Any, transition: Any) -> None:
        super().__init__()
        if not is_traced(gains):
            gains = unit_mean(gains)
        size = len(gains)
        if size > _MOST_STATES:
            raise ValueError(
                f"gains has {size:,} states, and at most {_MOST_STATES:,} are allowed: for the samples of a "
                "trace use Empirical(gains, memory=True)"
            )
        if not is_traced(transition):
            transition = _checked_transition(transition, size)
        if is_traced((gains, transition)):
            self._describe(jnp.asarray(gains, float), jnp.asarray(transition, float))
        else:
            with on_host():
                self._describe(gains, transition)

    def _describe(self, gains: Any, transition: Any) -> None:
        transition = transition / transition.sum(1, keepdims=True)
        valid = (gains >= 0).all() & (transition >= 0).all()
        stationary = xp.where(valid, stationary_law(transition), xp.nan)
        mean = (gains * stationary).sum()
        log_gains = xp.where(gains == 0, -xp.inf, xp.log(xp.where(gains == 0, 1, gains) / mean))
        states = States(transition, stationary, np.arange(len(gains), dtype=float))
        self.data = (Atoms(log_gains, xp.log(stationary)), states)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.size} states)"

    def atoms(self) -> Atoms:
        return self.data[0]

    def chain(self) -> States:
        return self.data[1]


def _cuts(ends: np.ndarray) -> np.ndarray:
    """The last atom of each state but the last. `ends` counts the samples up to each atom."""
    if np.diff(ends, prepend=0).min() >= _FEWEST_IN_A_STATE and ends.size <= _FITTED_STATES:
        return np.arange(ends.size - 1)
    cuts = []
    taken = 0
    for goal in ends[-1] * (np.arange(1, _FITTED_STATES) / _FITTED_STATES) ** _GRADING:
        if goal < taken:
            continue
        cut = np.searchsorted(ends, max(goal, taken + _FEWEST_IN_A_STATE))
        if cut and ends[min(cut, ends.size - 1)] > 4 * ends[cut - 1] >= 4 * (taken + 1):
            cuts.append(cut - 1)  # a pile on one value must not swallow the fades below it
        if cut >= ends.size - 1 or ends[-1] - ends[cut] < _FEWEST_IN_A_STATE:
            break
        cuts.append(cut)
        taken = ends[cut]
    return np.array(cuts, int)


def _pairs(states: np.ndarray, size: int, lag: int, positions: np.ndarray | None) -> tuple[np.ndarray, int]:
    """How often each state is followed by each `lag` samples later, and how many such pairs were seen.

    Each state is left and entered as often as it occurs, so that the chain keeps the law of the samples.
    """

    def count(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.bincount(first * size + second, minlength=size * size).reshape(size, size)

    in_order = count(states, np.roll(states, -lag))
    if positions is None or not lag:
        return in_order, states.size
    later = np.minimum(np.searchsorted(positions, positions + lag), states.size - 1)
    seen = positions[later] == positions + lag
    # The trace in its order counts as one more pair, which joins up stretches that share no state.
    counts = count(states[seen], states[later[seen]]) + in_order / states.size
    return _with_sums(counts, in_order.sum(1)), int(seen.sum())


def _with_sums(counts: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Rescale the rows and the columns in turn until both have these sums (Sinkhorn's iteration)."""
    columns = np.ones(sums.size)
    for _ in range(_MOST_SCALINGS):
        rows = sums / (counts @ columns)
        before = columns
        columns = sums / (rows @ counts)
        if np.abs(columns / before - 1).max() < 1e-13:
            break
    counts = rows[:, None] * counts * columns
    # What is left over is moved between the rows, which keeps the columns' sums.
    counts *= np.minimum(sums / counts.sum(1), 1)[:, None]
    leaving = np.maximum(sums - counts.sum(1), 0)
    entering = np.maximum(sums - counts.sum(0), 0)
    return counts + np.outer(leaving, entering) / max(leaving.sum(), 1e-300)


def fit_states(
    gains: np.ndarray, weights: np.ndarray, samples_per_block: float, positions: np.ndarray | None = None
) -> States:
    """The chain of a trace whose sorted atoms have these weights. Its end leads back to its start.

    A block's transition spans `samples_per_block` samples: a mixture of the whole lags on either side. With
    `positions`, it is counted only between samples that are that far apart in them.
    """
    blocks = gains.size / max(samples_per_block, 1)
    if blocks < _FEWEST_BLOCKS:
        raise ValueError(
            f"the trace is too short to fit a chain: it has {gains.size:,} samples"
            + (f", which span {blocks:.3g} blocks" if samples_per_block > 1 else "")
            + f", and memory needs at least {_FEWEST_BLOCKS}"
        )
    ends = np.rint(np.cumsum(weights[weights > 0]) * gains.size).astype(int)
    cuts = _cuts(ends)
    tops, distinct = np.unique(np.sort(gains)[ends[cuts] - 1], return_index=True)
    cuts = cuts[distinct][tops < gains.max()]
    states = np.searchsorted(tops[: cuts.size], gains)
    size = cuts.size + 1
    shorter = math.floor(samples_per_block)
    fraction = samples_per_block % 1
    shares = {shorter: 1 - fraction, shorter + 1: fraction} if fraction else {shorter: 1.0}
    counts = np.zeros((size, size))
    for lag, share in shares.items():
        pairs, seen = _pairs(states, size, lag, positions)
        if seen < _FEWEST_BLOCKS * max(samples_per_block, 1) / 2:
            raise ValueError(
                f"the trace has too many gaps to fit a chain: only {seen:,} of its {gains.size:,} samples "
                "have another a block later. Measure for longer, or leave out memory (--memory)"
            )
        counts += share * pairs
    of_atoms = np.searchsorted(cuts, np.arange(weights.size)).astype(float)
    chain = States(counts / counts.sum(1, keepdims=True), counts.sum(1) / gains.size, of_atoms)
    fades = gains.size / samples_per_block * chain.gap()
    if fades < _FEWEST_FADES:
        warnings.warn(
            f"the trace changes so slowly that it holds only about {max(fades, 1):.0f} independent "
            "stretches, so the chain fitted to it is uncertain: measure for longer",
            stacklevel=3,
        )
    return chain
