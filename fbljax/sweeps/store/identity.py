"""A specification as plain JSON values, and what differs between two of them."""

import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from fbljax.model.codes.table import CodeTable
from fbljax.model.fading.base import Fading
from fbljax.model.fading.empirical import Empirical
from fbljax.model.fading.markov import MarkovFading
from fbljax.numerics.functions import UserFunction, functions_in
from fbljax.sweeps.dataset import describe_sweep
from fbljax.sweeps.spec import Spec

_MOST_VALUES = 10_000  # a longer axis is known by its digest; its values are in its coordinate
_TABLES = "function data"  # optional in format version 1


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
    if isinstance(law, MarkovFading):
        return [f"gains {_digest(law.atoms().log_gains)} and transition {_digest(law.chain().transition)}"]
    if not isinstance(law, Empirical):
        return []
    chain = law.chain()
    memory = f" with the chain {_digest(chain.transition)}" if chain else ""
    return [f"digest {_digest(law.gains if 'gains' in vars(law) else law.atoms())}{memory}"]


def identify(spec: Spec) -> dict[str, Any]:
    """Everything that decides the results. Stores keep it, so its names and values must never change."""
    task, options = spec.task, [variant.options for variant in spec.variants]
    identity = {"scheme": describe_sweep(spec)["scheme"]}
    identity |= {name: _values(axis) for name, axis in (spec.numbers | spec.labels).items()}
    if identity["code"] == "normal":  # optional in format version 1
        del identity["code"]
    if task.optimise:
        identity[str(task.scheme.parameter)] = "optimal"
    laws = {id(option.fading.data): option.fading for option in options}.values()
    densities, policies = functions_in(list(laws)), functions_in([option.power for option in options])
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
        there, here = stored.get(name), given.get(name)
        if there == here or (name == _TABLES and there is None):
            continue
        if isinstance(there, list) and isinstance(here, list) and len(there) == len(here):
            i = next(i for i, value in enumerate(there) if value != here[i])
            name, there, here = f"{name}[{i}]", there[i], here[i]
        found.append(f"{name} is {_shown(there)} in the store and {_shown(here)} here")
    return found
