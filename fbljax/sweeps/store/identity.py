"""A specification as plain JSON values, and what differs between two of them."""

import hashlib
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from fbljax.model.codes.base import Code, Snr
from fbljax.model.codes.table import CodeTable
from fbljax.model.fading.base import Continuous, Discrete, Fading
from fbljax.model.fading.empirical import Empirical
from fbljax.model.fading.markov import MarkovFading
from fbljax.model.fading.received import ReceivedSnr
from fbljax.model.parameters import PARAMETERS
from fbljax.model.schemes import Scheme
from fbljax.numerics.arrays import on_host
from fbljax.numerics.functions import UserFunction, functions_in
from fbljax.sweeps.dataset import describe_sweep
from fbljax.sweeps.spec import Spec, Variant

_MOST_VALUES = 10_000  # a longer axis is known by its digest; its values are in its coordinate
_TABLES = "function data"
_NEW_MODELS = "model equation"
_CHANGED_MODELS = "changed equation"
_OPTIONAL = (_TABLES, _NEW_MODELS)  # a store of an earlier release may lack these
_BASES = (Continuous, Discrete, ReceivedSnr, Code, Scheme)


def _digest(array: Any) -> str:
    return hashlib.sha256(np.ascontiguousarray(array, "<f8").data).hexdigest()[:16]


def _values(axis: np.ndarray) -> Any:
    if axis.size <= _MOST_VALUES:
        return axis.tolist()
    return f"{axis.size:,} values from {axis[0]} to {axis[-1]} with digest {_digest(axis)}"


def _constants(part: Any) -> Iterator[Any]:
    """The arrays that a traced computation holds, at any depth."""
    if isinstance(part, ClosedJaxpr):
        yield from part.consts
    if isinstance(part, ClosedJaxpr | Jaxpr):
        for inner in jax.tree.leaves([equation.params for equation in part.eqns]):
            yield from _constants(inner)


def _bytes(array: Any) -> bytes:
    is_key = isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


def _tables(function: UserFunction) -> list[str]:
    """A fingerprint misses the arrays that are held inside `jax.jit`, such as a table to interpolate."""
    with jax.enable_x64():
        traced = jax.make_jaxpr(lambda x: function(*[x] * function.code.arity))(np.float64(1))
    data = b"".join(map(_bytes, _constants(traced)))
    return [f"digest {hashlib.sha256(data).hexdigest()[:16]}"] if data else []


def _trace(law: Fading) -> list[str]:
    """The samples themselves where the law still has them: what is derived from them may change."""
    if isinstance(law, MarkovFading) and law.has_equation_of(MarkovFading):
        return [f"gains {_digest(law.atoms().log_gains)} and transition {_digest(law.chain().transition)}"]
    if not isinstance(law, Empirical):
        return []
    chain = law.chain()
    memory = f" with the chain {_digest(chain.transition)}" if chain else ""
    return [f"digest {_digest(law.gains if 'gains' in vars(law) else law.atoms())}{memory}"]


def _is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("fbljax.")


def _probe(spec: Spec, variant: Variant) -> str:
    """A digest of what the variant's law, code and scheme give at a few SNRs of the sweep's first point.

    A class has no fingerprint, but these values tell two equations of one name apart. They are rounded, so
    that they do not rest on a library's last digit.
    """
    options = variant.options
    free = [name for name in ("theta", options.scheme.parameter) if name]
    numbers: dict[str, Any] = {name: PARAMETERS[name].harmless / 100 for name in free}
    numbers |= {name: axis.flat[0] for name, axis in spec.numbers.items()} | variant.constants
    x: Any = np.linspace(-7.1, 6.9, 29)
    with jax.enable_x64(), nullcontext() if functions_in(options) else on_host():
        link = options.link({name: np.full(1, value, float) for name, value in numbers.items()})
        law = link.fading.atoms() if isinstance(link.fading, Discrete) else [link.law.log_density(x)]
        values = np.concatenate([np.ravel(y) for y in (*law, *link.service.send(Snr.from_log(x)))])
    return f"digest {_digest(np.nan_to_num(np.arcsinh(values)).round(6) + 0.0)}"


def _own_equations(spec: Spec) -> dict[str, list[str]]:
    """The probes of the variants in which a law, code or scheme is of a user's class.

    Earlier releases gave a subclass of a built-in model its parent's numbers, so their stores of one must not
    be resumed. Those of a model that was written from a base class were right, and still can be.
    """
    found: dict[str, list[str]] = {_NEW_MODELS: [], _CHANGED_MODELS: []}
    for variant in spec.variants:
        options = variant.options
        kinds = (type(options.fading), type(options.code), options.scheme)
        parents = [next(filter(_is_built_in, kind.__mro__)) for kind in kinds if not _is_built_in(kind)]
        if parents:
            is_new = all(parent in _BASES for parent in parents)
            found[_NEW_MODELS if is_new else _CHANGED_MODELS].append(_probe(spec, variant))
    return found


def identify(spec: Spec) -> dict[str, Any]:
    """Everything that decides the results. Stores keep it, so its names and values must never change."""
    task = spec.task
    options = [variant.options for variant in spec.variants]
    identity = {"scheme": describe_sweep(spec)["scheme"]}
    identity |= {name: _values(axis) for name, axis in (spec.numbers | spec.labels).items()}
    if identity["code"] == "normal":  # optional in format version 1
        del identity["code"]
    if task.optimise:
        identity[str(task.scheme.parameter)] = "optimal"
    laws = {id(option.fading.data): option.fading for option in options}.values()
    densities = functions_in(list(laws))
    policies = functions_in([option.power for option in options])
    codes = [option.code for option in options]
    errors = functions_in(codes)
    found = {
        "code table": [f"digest {code.digest}" for code in codes if isinstance(code, CodeTable)],
        "code function": [f"fingerprint {function.fingerprint}" for function in errors],
        "gradient": sorted(task.gradient),
        "trace": [digest for law in laws for digest in _trace(law)],
        "fading density": [f"fingerprint {function.fingerprint}" for function in densities],
        "power function": [f"fingerprint {function.fingerprint}" for function in policies],
        _TABLES: [digest for function in densities + policies + errors for digest in _tables(function)],
        **_own_equations(spec),
    }
    identity |= {name: ", ".join(dict.fromkeys(texts)) for name, texts in found.items() if texts}
    return identity | {"dtype": spec.dtype.name}


def _shown(value: Any) -> str:
    if isinstance(value, list) and len(value) > 4:
        return f"{len(value):,} values from {value[0]} to {value[-1]}"
    return "not given" if value is None else str(value)


def differences(stored: dict[str, Any], given: dict[str, Any]) -> list[str]:
    if "doppler" in given and "doppler" not in stored and "correlation" in stored:
        return [
            "the store has a correlation where this sweep has a Doppler shift. If it was begun with "
            "--doppler or --speed, it took |J0| at one block for the shift, so its designs can miss their "
            "targets and must be computed again"
        ]
    found = []
    for name in stored | given:
        there = stored.get(name)
        here = given.get(name)
        if there == here or (name in _OPTIONAL and there is None):
            continue
        if isinstance(there, list) and isinstance(here, list) and len(there) == len(here):
            i = next(i for i, value in enumerate(there) if value != here[i])
            name = f"{name}[{i}]"
            there = there[i]
            here = here[i]
        found.append(f"{name} is {_shown(there)} in the store and {_shown(here)} here")
    return found
