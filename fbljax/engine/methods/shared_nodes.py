"""The nodes in x = ln g that a whole grid shares, and the matrix W of their weights."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from fbljax.engine.link import Link
from fbljax.engine.methods.spans import Span, cover
from fbljax.model.codes.base import Snr
from fbljax.model.fading.base import Discrete
from fbljax.model.service import Service
from fbljax.numerics.arrays import by_precision, stack, xp
from fbljax.numerics.elementary import LN2
from fbljax.numerics.lattices import Blocks, Panels, Trapezoid, Widening
from fbljax.numerics.quadrature import negligible_depth
from fbljax.numerics.smoothing import Smoothed, shifted_lattice
from fbljax.numerics.special import log_add
from fbljax.numerics.trees import pytree

_DEEPEST = 700.0  # e-folds, beyond which a weight underflows
_GUESS_SLOPE = 20.0  # the slope of ln ψ that a trace's lattice is made for beside a kink; by trial
_PEAK_REACH = 3.0  # in x, above the peak of negative rates; by trial
_STEP_ORDER = 48  # of the panels across a step, where a high order takes fewer nodes; by trial
_STEP_PANEL = 11.0


def near_one_rows(service: Service, order: int = 2) -> Array:
    """The rows that need the deficit. The excess rounds R_E by 3e-16/a, and its slope in theta by more."""
    return xp.freeze(service.a) < by_precision(service.a, 0.02 if order else 1e-4, 0.25)


def corners(link: Link) -> Link:
    """The link with its rows at the corners of the box that holds them, where their landmarks are extreme."""
    link = xp.freeze(link)
    own = link.service.code.parameters
    rows = {name: getattr(link.service, name) for name in ("theta", "m", "codewords", "setting")} | own
    ends = {
        name: xp.array([x.min(), x.max()]).reshape(2, *[1] * (axis + len(link.channel_shape)))
        for axis, (name, x) in enumerate(rows.items())
        if x is not None
    }
    code = link.service.code.with_parameters({name: ends.pop(name) for name in own})
    return link.with_service(**ends, code=code)


def at_channel_ends(box: Link) -> Link:
    """Only the least and the greatest mean SNR, along a new first axis, unless the law varies too."""
    is_scaling = box.fading.given(box.log_snr) is box.fading
    if not is_scaling or any(np.size(x) > 1 for x in box.fading.parameters.values()):
        return box
    ends = xp.array([box.log_snr.min(), box.log_snr.max()])
    return replace(box, log_snr=ends.reshape(2, *[1] * box.rank))


@pytree
class Placement:
    """Where a grid's nodes lie.

    Attributes:
        span: that of a trapezoid rule, or of panels that are as accurate.
        sharpness: the law's; or for a trace, the steepest slope of ln ψ that matters.
        largest_a: of theta·m, which sets how thin the layer beside a kink is.
        widening: of a trapezoid rule, above the peak of negative rates that its steps are made for.
        whole: one if the nodes hold the whole law, and zero if they stop where ψ is on its floor.
    """

    span: Span
    sharpness: Array
    largest_a: Array
    whole: Array
    widening: Widening | None = None


def has_memoryless_kink(link: Link) -> bool:
    """Whether ψ is constant below its only kink and the gain is exponential.

    Beyond the kink such a law is itself again. So the nodes lie in the logarithm of g's excess over the kink,
    and every kink shares one W, which then gives the mean on condition that g is above the kink.
    """
    return not link.is_discrete and link.hints.break_count == 1 and link.law.is_exponential()


def has_memoryless_step(link: Link) -> bool:
    """Whether the mean error has a closed form outside its step, so that nodes are needed only across it."""
    error_is_step = link.rests_on_mean_error and link.service.code.error_is_step
    return error_is_step and not link.is_discrete and link.law.is_exponential()


def _trace_of(link: Link) -> Smoothed | None:
    return link.fading.smoothed() if isinstance(link.fading, Discrete) else None


def _slope_for_trace(box: Link, trace: Smoothed) -> Array:
    """ψ is interpolated between the nodes, so their spacing follows its steepest slope that matters."""
    beta = box.service.a / LN2
    height = box.hints.rise()
    falling = xp.minimum(beta, trace.slope_under(xp.log(beta) + box.log_snr.max()))
    falling = xp.minimum(falling, box.hints.log_peak() - box.service.log_floor() + 5)
    slope = xp.max(xp.maximum(falling - 3.5, 3.3) + height / 3 + xp.sqrt(height))
    slope = xp.maximum(slope, 1 / box.hints.step())
    return xp.full_like(slope, _GUESS_SLOPE) if box.hints.break_count else slope


def place_nodes(box: Link, whole_law: Array) -> Placement:
    """For the `corners` of a link. Unless `whole_law` is set, the nodes stop where ψ is on its floor."""
    box = at_channel_ends(box)
    hints = box.hints
    settled = xp.where(whole_law, xp.inf, hints.settled_above(negligible_depth(box.log_snr)).max())
    largest_a = box.service.a.max()
    if trace := _trace_of(box):
        whole = 1.0 * (box.log_snr.max() + trace.high + 4 < settled)
        return Placement(
            Span(settled, settled, settled, settled), _slope_for_trace(box, trace), largest_a, whole
        )

    flat = hints.flat_above_kink() if has_memoryless_kink(box) else hints.flat_below()
    contrast = xp.minimum(xp.max(hints.log_peak() - box.service.log_floor()), _DEEPEST)
    span, _, sharpness = cover(box, flat.min(), hints.rise().max(), contrast)
    knee = span.knee.min() + 1.5 * box.is_plain  # by trial
    whole = 1.0 * (span.high.max() <= settled)
    span = Span(span.low.min(), knee, xp.minimum(span.high.max(), settled), span.step.min())
    if hints.break_count:
        return Placement(span, sharpness.max(), largest_a, whole)

    wide_step = cover(box, flat.min(), xp.max(hints.rise() - hints.log_peak()), contrast).span.step.min()
    peak = xp.log(hints.peak_snr(xp.full_like(contrast, 1e-30)).max() + 1e-30)
    widening = Widening(xp.maximum(peak, knee) + _PEAK_REACH, xp.minimum(wide_step / span.step, 2.5))
    return Placement(
        span._replace(high=widening.end_for(span.high)), sharpness.max(), largest_a, whole, widening
    )


class SharedNodes(NamedTuple):
    """`at` maps the nodes' numbers, along a first axis, to their x and their rows of W."""

    at: Callable[[Array], tuple[Array, Array]]
    size: Array
    whole: Any  # that of `Placement`, or None if the nodes never hold the whole law
    order: int = 1  # how many nodes belong together

    def means(self, product: Callable[[Snr, Array], Array], blocks: Blocks, rank: int) -> Array:
        """F @ W, which `product` gives for some of the nodes.

        The columns of a `whole` law are scaled to sum to exactly one, which keeps the digits of 1 − Ψ.
        """

        def scale(mass: Array) -> Array:
            return 1 / xp.where(self.whole > 0, mass, 1)

        def sums(numbers: Array) -> tuple[Array, Any]:
            x, weights = self.at(numbers)
            if self.whole is None:
                return product(Snr.from_log(x), weights), None
            if blocks.is_one:
                return product(Snr.from_log(x), weights * xp.once(scale(weights.sum(0)))), None
            return product(Snr.from_log(x), weights), weights.sum(0)

        total, mass = blocks.sum(sums, self.size, rank)
        return total if mass is None else total * scale(mass)


def _weights(link: Link, x: Array, widths: Array) -> tuple[Array, Array]:
    x, widths = jax.tree.map(xp.once, (x, widths))
    z = xp.once(xp.exp(x)) * xp.once(xp.exp(-link.log_snr))
    log_density = link.law.log_density_at(x - link.log_snr, z)
    return x, widths * xp.fused_exp(log_density)


def shared_nodes(link: Link, placement: Placement) -> SharedNodes:
    """The nodes that a placement stands for."""
    if trace := _trace_of(link):
        return SharedNodes(
            *shifted_lattice(trace, link.log_snr, placement.sharpness, placement.span.high), placement.whole
        )

    if has_memoryless_kink(link):
        [kink] = link.hints.breaks()
        excesses = Trapezoid.over(*placement.span)

        def above_kink(numbers: Array) -> tuple[Array, Array]:
            excess, weights = _weights(link, *excesses.at(numbers))
            return log_add(excess, kink), weights

        return SharedNodes(above_kink, excesses.size, placement.whole)

    if widening := placement.widening:
        rule = Trapezoid.over(*placement.span)
        return SharedNodes(lambda n: _weights(link, *widening.apply(*rule.at(n))), rule.size, placement.whole)

    if has_memoryless_step(link):
        panels = Panels.between(stack([*map(link.ranked, link.hints.breaks())]), _STEP_PANEL, _STEP_ORDER)
        return SharedNodes(
            lambda numbers: _weights(link, *panels.at(numbers)), panels.size, None, panels.order
        )

    edges = link.hints.panel_edges(placement.sharpness, placement.largest_a)
    panels = Panels.over(*placement.span, [*map(link.ranked, edges)])
    return SharedNodes(lambda n: _weights(link, *panels.at(n)), panels.size, placement.whole, panels.order)
