"""A goal's theta, and its SNR if that is sought, read from one table of −ln Ψ for a whole grid."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.engine.solvers.fluid import Strength, Strictness, lattice_over, tabulate, tolerances
from fbljax.engine.solvers.goals import Goal, Need
from fbljax.engine.solvers.points import LOWEST, Tightest, corner_of, first_guess, followed
from fbljax.numerics.arrays import along, join, shape_of, xp
from fbljax.numerics.roots import Search, as_root_of, locate_root
from fbljax.numerics.tables import REACH, Crossing, Patch, Piece, consecutive, first_true, nearest

_SPAN = 2.5  # how many lattice steps from its middle a polynomial is trusted


def _on_lattice(goal: Goal, s_at: Callable, piece: Piece, row: Array, offset: Array) -> tuple[Array, Array]:
    """The gaps, at an offset from a row of the lattice."""
    s, stretch = xp.slope(s_at, row + offset)
    return goal.gaps(s, piece(offset), piece.slope()(offset) / stretch)


def _first_root(
    goal: Goal, s_at: Callable, piece: Piece, row: Array, start: Array
) -> tuple[Array, Array, Array]:
    """The offset, whether it is at the corner, and whether it was found. None has a derivative."""
    gaps = Partial(_on_lattice, *xp.freeze((goal, s_at, piece, row)))
    root = locate_root(
        Partial(lambda gaps, x: xp.maximum(*gaps(x)), gaps), Search(start, 0.5, -_SPAN, _SPAN), 1e-8
    )
    corner, tangency = gaps(root.x)
    return root.x, corner > tangency, root.converged


def _gap(goal: Goal, s_at: Callable, piece: Piece, row: Array, at_corner: Array, offset: Array) -> Array:
    return xp.where(at_corner, *_on_lattice(goal, s_at, piece, row, offset))


def _trusted_setting(link: Link, setting: Array, error: Array) -> Array:
    return error < 10 * tolerances(link)[1] * xp.minimum(xp.abs(setting) + 1e-3, 1)


def tightest_over_grid(link: Link, goal: Goal, optimise: bool) -> Tightest:
    frozen, aim = xp.freeze((link, goal))
    guess, shape = first_guess(frozen, aim), shape_of(link.full(0), *aim.numbers)
    low, high = guess.min() - 6 * (aim.strictness <= 0).any(), guess.max() + 4
    high = xp.where((aim.strictness > 0).all(), Strictness().far(frozen, guess).max(), high)
    s_at, count = lattice_over(frozen, Strictness(), low, xp.minimum(high, Strictness.high))
    rows = along(np.arange(count, dtype=float), link.rank)
    table, settings, guide, errors = tabulate(Strictness().at(link, s := s_at(rows)), optimise)

    guide = xp.freeze(guide)
    slopes = (guide[2:] - guide[:-2]) / (s[2:] - s[:-2])
    slopes = join(slopes[:1], slopes, slopes[-1:])

    def is_past(row: Array) -> Array:
        level, slope = (xp.pick(x, row[None])[0] for x in (guide, slopes))
        return xp.maximum(*aim.gaps(s_at(row.astype(level.dtype)), level, slope)) > 0

    row = first_true(is_past, count, shape)
    piece, place = Piece.around(table, row), row.astype(table.dtype)
    offset, at_corner, found = _first_root(goal, s_at, piece, place, xp.full(shape, -0.5, table.dtype))
    gap = Partial(_gap, goal, s_at, piece, place, at_corner)
    rise = xp.where(at_corner, xp.slope(xp.freeze(gap), offset)[1] / Strictness.step, 1)
    noise = 1e-11 + 0.3 * (xp.pick(xp.freeze(errors), row[None])[0] if np.ndim(errors) else errors)
    trusted = found & (piece.error + noise < 3 * tolerances(link)[0] * rise)
    offset = as_root_of(gap, offset, trusted)
    if optimise:
        settings, error = Crossing(row, offset, piece.error).read(settings)
        trusted &= _trusted_setting(link, settings, error)

    origin, below = xp.full((1,) * link.rank, LOWEST, table.dtype), ~trusted & (row <= REACH)

    def level_at_origin() -> Array:
        return tabulate(Strictness().at(frozen, origin), optimise, hopeful=True).rough + xp.zeros(
            shape, table.dtype
        )

    # A gap that is open even at theta = 0 makes the queue unstable, or the bound useless.
    level = xp.cond(below.any(), level_at_origin, lambda: xp.full(shape, xp.nan, table.dtype))
    corner, tangency = aim.gaps(origin, level, xp.ones_like(origin))
    hopeless = below & ((corner > 1e-6) | ((corner < -0.01) & (tangency > 1e-6)))
    s = xp.where(trusted, s_at(place + offset), xp.where(hopeless, LOWEST, xp.nan))
    return Tightest(s, link.log_snr, xp.where(trusted, piece(offset), level), settings, at_corner, trusted)


def least_snr_over_grid(link: Link, goal: Need, optimise: bool) -> Tightest:
    """The table spans theta and the SNR. Around a rough answer, steps in each of them take turns."""
    frozen, aim = xp.freeze((link, goal))
    corner, middle = corner_of(aim)
    ends = xp.minimum(corner, middle - 3.5).min(), xp.minimum(corner, middle + 3).max()
    s_at, count = lattice_over(frozen, Strictness(), *ends)
    guess = xp.minimum(corner, middle)
    starts = Strength().start(Strictness().at(frozen, guess), xp.exp(aim.needed(guess)))
    top = xp.minimum(Strength().far(frozen, starts).max(), Strength.high)
    snr_at, columns = lattice_over(frozen, Strength(), starts.min() - 1, top)
    s = s_at(along(np.arange(count, dtype=float), link.rank))
    trials = replace(link, log_snr=snr_at(along(np.arange(columns, dtype=float), link.rank + 1)))
    table, settings, guide, _ = tabulate(Strictness().at(trials, s), optimise)

    guide, needed = xp.freeze(guide), aim.needed(s)
    near = xp.clip(nearest(guide, needed), 1, columns - 2)
    before, here, after = consecutive(guide, near - 1, 3)
    rough = near + (needed - here) * 2 / xp.maximum(after - before, 1e-9)
    row = xp.argmin(xp.where(s <= corner + 0.03, xp.clip(rough, -1, columns) + 1e-6 * s, xp.inf), 0)
    column = xp.pick(near, row[None])[0]
    patch, place = Patch.around(table, column, row), row.astype(table.dtype)

    def take_turns(_: int, state: tuple) -> tuple:
        offset, across, _, _ = state
        offset, at_corner, found = _first_root(goal, s_at, xp.freeze(patch).at_first(across), place, offset)
        across = xp.freeze(patch).at_second(offset).solve(aim.needed(s_at(place + offset)), across, 3)[0]
        return offset, xp.clip(across, -_SPAN, _SPAN), at_corner, found

    zero = xp.zeros(row.shape, table.dtype)
    start = xp.clip(xp.pick(rough, row[None])[0] - column, -1, 1)
    offset, across, at_corner, found = xp.repeat_loop(4, take_turns, (zero, start, zero > 0, zero > 0))
    rise = xp.freeze(patch).at_second(offset).slope()(across) / Strength.step
    trusted = (
        found
        & (xp.abs(across) < _SPAN)
        & (patch.error(across, offset) + 1e-11 < 10 * tolerances(link)[0] * rise)
    )

    def surface(patch: Patch, s_at: Callable, centre: tuple, s: Array, log_snr: Array) -> Array:
        """The patch near the answer, in the unknowns themselves."""
        place, offset, across, snr_there, snr_step = centre
        for _ in range(3):
            there, stretch = xp.slope(s_at, place + offset)
            offset = offset + (s - there) / stretch
        return patch.at_second(offset)(across + (log_snr - snr_there) / snr_step)

    s, log_snr = s_at(place + offset), snr_at(column + across)
    answer = Tightest(s, log_snr, zero, link.service.setting, at_corner, trusted)
    centre = (place, offset, across, log_snr, snr_at(zero + 1) - snr_at(zero))
    moved = followed(goal, Partial(surface, patch, s_at, centre), answer)
    if optimise:
        best = Patch.around(settings, column, row)
        settings = surface(best, s_at, centre, *moved)
        trusted &= _trusted_setting(link, settings, best.error(across, offset))
    return answer._replace(
        s=xp.where(trusted, moved[0], xp.nan), log_snr=moved[1], setting=settings, reached=trusted
    )
