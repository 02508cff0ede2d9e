"""Whether a sweep is computed by matrix products or point by point, and in tiles of what size."""

import math
from typing import NamedTuple

from fbljax.analysis.link import Options
from fbljax.model.fixed_rate import FixedRate
from fbljax.model.rules import GaussLaguerre
from fbljax.sweeps.spec import Spec

SCHEME_NAMES = ("theta", "m", "eps", "rate", "codewords")  # the other parameters describe the channel


class Method(NamedTuple):
    """How a variant is computed, and the points in a tile that keep its working memory small."""

    product: bool
    points: int
    most_batch: int = 2**30
    most_rows: int = 2**14


def kernel_names(spec: Spec) -> list[str]:
    """The parameters that a kernel is given. One codeword goes without saying."""
    return [name for name, x in spec.numbers.items() if name != "codewords" or x.ndim or x != 1]


def _has_quick_average(spec: Spec, options: Options) -> bool:
    usual = options.power == "constant" and not isinstance(options.rule, GaussLaguerre)
    return usual and options.is_plain(kernel_names(spec))


def pointwise(spec: Spec, options: Options) -> Method:
    nodes = 32 if _has_quick_average(spec, options) else max(options.nodes, 4)
    return Method(False, max(2 ** (14 if spec.task.optimise or spec.task.design else 16) // nodes, 2))


def _shares_little(spec: Spec, options: Options) -> bool:
    """Whether so few points would share a tile's work that the quick average is faster. Found by timing."""
    columns = math.prod(
        size for name, size in spec.sizes.items() if name in spec.numbers and name not in SCHEME_NAMES
    )
    few = columns < 8 if spec.task.optimise else options.clip and columns * spec.numbers["theta"].size < 4
    return few and _has_quick_average(spec, options)


def choose_method(spec: Spec, options: Options) -> Method:
    task = spec.task
    product = (
        options.fading.suits_product(options.scheme.has_breaks(options.clip))
        and options.power == "constant"
        and not task.design
        and not isinstance(options.rule, GaussLaguerre)
        and not (task.optimise and options.scheme.is_bumpy(options.clip, options.log_term, None))
        and not _shares_little(spec, options)
    )
    if not product:
        return pointwise(spec, options)
    if task.optimise:  # one entry of the batch at a time, as vmap would copy its table at each step
        return Method(True, 2**22 >> options.scheme.lattice[2].bit_length(), most_batch=1)
    if task.scheme is FixedRate and "codewords" not in kernel_names(spec):  # its rows hold no nodes
        return Method(True, 2**19, most_rows=2**16)
    return Method(True, 2**19)
