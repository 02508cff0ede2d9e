"""The nodes in received SNR that a whole grid shares, and the matrix W of their weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from fbljax.engine.link import Link
from fbljax.model.codes.base import Snr
from fbljax.model.fading.base import Discrete
from fbljax.model.service import Service
from fbljax.numerics.arrays import along, by_precision, stack, xp
from fbljax.numerics.elementary import LN2
from fbljax.numerics.lattices import PANEL, Panels, Trapezoid, trapezoid_step
from fbljax.numerics.quadrature import negligible_depth
from fbljax.numerics.smoothing import Smoothed, shifted_lattice
from fbljax.numerics.special import log_add

_DEEPEST, _MOST_NODES = 700.0, 2048
_SKETCH_SLOPE = 20.0  # by trial


def sum_over_nodes(f: Callable[[Array], tuple], size: Array, rank: int, block: int) -> tuple:
    """`f` sums over the nodes of some numbers. A compiled loop gives it a `block` at a time, and NumPy all.

    The sums are NaN if too many nodes are needed.
    """
    served = size <= _MOST_NODES
    if xp.eager and served:
        return f(along(np.arange(float(size)), rank))
    numbers = along(np.arange(block, dtype=float), rank)
    if xp.eager:
        return tuple(part * np.nan for part in f(numbers))
    f = jax.jit(f)  # traced once, for its shapes and for the loop
    start = tuple(xp.full(y.shape, xp.where(served, 0, xp.nan), y.dtype) for y in f.eval_shape(numbers))
    blocks = xp.where(served, xp.ceil(size / block), 0).astype(np.int32)
    return xp.repeat_loop(blocks, lambda i, sums: jax.tree.map(xp.add, sums, f(numbers + i * block)), start)


class SharedNodes(NamedTuple):
    at: Callable[[Array], tuple[Array, Array]]  # from numbers along a first axis to nodes and their rows of W
    size: Array
    rank: int
    whole: Array | bool = False  # the columns that have all their probability on the nodes
    block: int = 80
    streams: bool = False  # whether W is much larger than F, and is best never held whole

    def means(self, product: Callable[[Snr, Any], Array]) -> Array:
        """F @ W, which `product` gives at some nodes. Weights that sum to exactly one keep 1 − Ψ's digits."""

        def sums(number: Array) -> tuple[Array, ...]:
            x, weights = self.at(number)
            snr = Snr.from_log(x)
            if xp.known(self.whole) is False:
                return (product(snr, weights),)
            if xp.eager and weights.size < 2**15:  # then it is cheaper to scale W than the product
                return (product(snr, weights / xp.where(self.whole, weights.sum(0), 1)),)
            return product(snr, weights), weights.sum(0)

        total, *mass = sum_over_nodes(sums, self.size, self.rank, self.block)
        return total * (1 / xp.where(self.whole, mass[0], 1)) if mass else total


def near_one_rows(service: Service) -> Array:
    """The excess rounds R_E by about 3e-16/a, and its derivative by theta by 1/a times more."""
    return xp.freeze(service.a) < by_precision(service.a, 1e-4 if xp.eager else 0.02, 0.25)


def peak_sharpness(sharpness: Array, height: Array) -> Array:
    """The peak exp(A·(2·sqrt(y) − y)) of negative rates adds (A + sqrt(A² + 4An))/4 to a law's sharpness n.

    It is less skewed than a gamma law, and by trial 0.6 of that is enough.
    """
    return sharpness + 0.6 * (height + xp.sqrt(height * (height + 4 * sharpness))) / 4


def corners(link: Link) -> Link:
    """The link with its rows at the corners of the box that holds them, where their landmarks are extreme."""
    link = xp.freeze(link)
    rows = {name: getattr(link.service, name) for name in ("theta", "m", "codewords", "setting")}
    own, rows = link.service.code.parameters, rows | link.service.code.parameters
    ends = {
        name: xp.array([x.min(), x.max()]).reshape(2, *[1] * axis)
        for axis, (name, x) in enumerate(rows.items())
        if x is not None
    }
    code = link.service.code.with_parameters({name: ends.pop(name) for name in own})
    return link.with_service(**ends, code=code)


class _Span(NamedTuple):
    low: Array
    knee: Array
    high: Array
    step: Array


def _span(box: Link, flat: Array, settled: Array, peak: Array) -> tuple[_Span, Array, Array]:
    """Where nodes must lie, the columns that are whole on them, and the law's sharpness.

    ψ has no features below `flat`, and its excess is negligible above `settled`.
    """
    log_snr, depth, height = box.log_snr, negligible_depth(box.log_snr), box.hints.rise().max()
    # Ψ is at least the floor and ψ at most the peak, which bounds how deep a fade can matter.
    reach = xp.minimum(depth + xp.max(peak - box.service.log_floor()), _DEEPEST)
    bulk, deep, upper = (box.law.outline(d) for d in (xp.full_like(reach, depth), reach, depth + height))
    flat = xp.minimum(flat.min(), (log_snr + bulk.knee - xp.log1p(bulk.sharpness) / 2).min())
    knee = flat + (0.3 if box.is_plain else -1.2)  # by trial
    low = xp.minimum((log_snr + bulk.low).min(), flat - 1.2 - depth / xp.min(bulk.tail_slope))
    low = xp.maximum(low, (log_snr + deep.low).min())
    high = xp.minimum((log_snr + upper.high).max(), settled)

    n = deep.sharpness.max()
    step = xp.minimum(trapezoid_step(peak_sharpness(n, height)), box.hints.step())
    return _Span(low, knee, high, step), log_snr + bulk.high <= high, n


def _for_samples(link: Link, box: Link, sample: Smoothed, settled: Array, peak: Array) -> SharedNodes:
    """ψ is interpolated between the nodes, so their spacing follows its steepest slope that matters."""
    beta, height = box.service.a / LN2, box.hints.rise()
    falling = xp.minimum(beta, sample.slope_under(xp.log(beta) + box.log_snr.max()))
    falling = xp.minimum(falling, peak - box.service.log_floor() + 5)
    slope = xp.max(xp.maximum(falling - 3.5, 3.3) + height / 3 + xp.sqrt(height))
    slope = xp.maximum(slope, 1 / box.hints.step())
    slope = xp.full_like(slope, _SKETCH_SLOPE) if link.hints.break_count else slope
    whole = box.log_snr.max() + sample.high + 4 < settled
    return SharedNodes(*shifted_lattice(sample, link.log_snr, slope, settled), link.rank, whole, 96)


def _weights(link: Link, x: Array, widths: Array) -> tuple[Array, Any]:
    x, widths, inverse = xp.once(x), xp.once(widths), xp.exp(-link.log_snr)
    return x, widths * xp.fused_exp(link.law.log_density_at(x - link.log_snr, xp.exp(x) * inverse))


def shared_nodes(link: Link, box: Link, peak: Array, whole_law: Array) -> SharedNodes:
    """Unless `whole_law` is set, the nodes stop where ψ has settled on its floor in every row."""
    settled = xp.where(whole_law, xp.inf, box.hints.settled_above(negligible_depth(box.log_snr)).max())
    if isinstance(link.fading, Discrete) and (sample := link.fading.smoothed()):
        return _for_samples(link, box, sample, settled, peak)
    if has_memoryless_kink(link):
        span, whole, _ = _span(box, box.hints.flat_above_kink(), settled, peak)
        [kink], lattice = link.hints.breaks(), Trapezoid.over(*span)

        def at(number: Array) -> tuple[Array, Array]:
            excess, weights = _weights(link, *lattice.at(number))
            return log_add(excess, kink), weights

        return SharedNodes(at, lattice.size, link.rank, whole)
    span, whole, sharpness = _span(box, box.hints.flat_below(), settled, peak)
    rule: Panels | Trapezoid
    if link.hints.break_count:
        rule = Panels.over(*span, [*map(link.ranked, link.hints.panel_edges(sharpness, box.service.a.max()))])
    else:
        rule = Trapezoid.over(*span)
    return SharedNodes(
        lambda number: _weights(link, *rule.at(number)), rule.size, link.rank, whole, 5 * PANEL
    )


def has_memoryless_kink(link: Link) -> bool:
    """Whether ψ is constant below its only kink and the gain is exponential.

    Beyond the kink such a law is itself again. So the nodes lie in the logarithm of g's excess over the kink,
    and every kink shares one W, which then gives the mean on condition that g is above the kink.
    """
    return link.hints.break_count == 1 and link.law.is_exponential()


def nodes_across_step(link: Link) -> SharedNodes:
    """Nodes between the two breaks of a step only, for an exponential gain."""
    order, widest = 48, 11.0  # by trial; a high order takes fewer nodes across a step
    rule = Panels.between(stack([*map(link.ranked, link.hints.breaks())]), widest, order)
    return SharedNodes(
        lambda number: _weights(link, *rule.at(number)), rule.size, link.rank, False, order, True
    )
