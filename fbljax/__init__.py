"""Effective rate of fading links with short codewords and a queueing constraint.

The names below are the whole public interface. Each is imported on first use, so that `fbljax --help`
answers without loading JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from fbljax._version import __version__ as __version__
from fbljax.numerics import forks as _forks  # noqa: F401 (it must see every fork from now on)

_HOMES = {
    "CodeTable": "model.codes.table",
    "CustomCode": "model.codes.custom",
    "CustomFading": "model.fading.custom",
    "Empirical": "model.fading.empirical",
    "GaussLaguerre": "model.rules",
    "LogNormal": "model.fading.laws",
    "MarkovFading": "model.fading.markov",
    "Nakagami": "model.fading.laws",
    "NoFading": "model.fading.laws",
    "Normal": "model.codes.normal",
    "Periodic": "model.traffic",
    "Poisson": "model.traffic",
    "Rayleigh": "model.fading.laws",
    "Rician": "model.fading.laws",
    "adaptive_rate": "analysis.rates",
    "average_error": "analysis.rates",
    "coding_rate": "analysis.rates",
    "delay_violation": "analysis.design.targets",
    "design": "analysis.design.api",
    "effective_rate": "analysis.rates",
    "error_probability": "analysis.rates",
    "ideal_effective_rate": "analysis.rates",
    "load": "files.results.formats",
    "max_arrival_rate": "analysis.design.targets",
    "min_snr": "analysis.design.targets",
    "optimal_eps": "analysis.optima",
    "optimal_power": "analysis.power.optimum",
    "optimal_rate": "analysis.optima",
    "plot": "files.plots.drawing",
    "read_codes": "files.codes.reading",
    "read_trace": "files.traces.reading",
    "simulate": "analysis.simulation.api",
    "sweep": "sweeps.study",
    "train_policy": "analysis.power.training",
}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from fbljax.analysis.design.api import design as design
    from fbljax.analysis.design.targets import delay_violation as delay_violation
    from fbljax.analysis.design.targets import max_arrival_rate as max_arrival_rate
    from fbljax.analysis.design.targets import min_snr as min_snr
    from fbljax.analysis.optima import optimal_eps as optimal_eps
    from fbljax.analysis.optima import optimal_rate as optimal_rate
    from fbljax.analysis.power.optimum import optimal_power as optimal_power
    from fbljax.analysis.power.training import train_policy as train_policy
    from fbljax.analysis.rates import adaptive_rate as adaptive_rate
    from fbljax.analysis.rates import average_error as average_error
    from fbljax.analysis.rates import coding_rate as coding_rate
    from fbljax.analysis.rates import effective_rate as effective_rate
    from fbljax.analysis.rates import error_probability as error_probability
    from fbljax.analysis.rates import ideal_effective_rate as ideal_effective_rate
    from fbljax.analysis.simulation.api import simulate as simulate
    from fbljax.files.codes.reading import read_codes as read_codes
    from fbljax.files.plots.drawing import plot as plot
    from fbljax.files.results.formats import load as load
    from fbljax.files.traces.reading import read_trace as read_trace
    from fbljax.model.codes.custom import CustomCode as CustomCode
    from fbljax.model.codes.normal import Normal as Normal
    from fbljax.model.codes.table import CodeTable as CodeTable
    from fbljax.model.fading.custom import CustomFading as CustomFading
    from fbljax.model.fading.empirical import Empirical as Empirical
    from fbljax.model.fading.laws import LogNormal as LogNormal
    from fbljax.model.fading.laws import Nakagami as Nakagami
    from fbljax.model.fading.laws import NoFading as NoFading
    from fbljax.model.fading.laws import Rayleigh as Rayleigh
    from fbljax.model.fading.laws import Rician as Rician
    from fbljax.model.fading.markov import MarkovFading as MarkovFading
    from fbljax.model.rules import GaussLaguerre as GaussLaguerre
    from fbljax.model.traffic import Periodic as Periodic
    from fbljax.model.traffic import Poisson as Poisson
    from fbljax.sweeps.study import sweep as sweep


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fbljax' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"fbljax.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
