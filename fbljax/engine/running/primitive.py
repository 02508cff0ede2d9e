"""A question as one JAX primitive, so that `jit`, `vmap` and `grad` keep the speed of a grid.

`vmap` adds an axis to the broadcast. Derivatives are taken forwards, for each point by its own numbers, and
are then plain factors, which reverse mode can transpose. Nothing is traced until a program is compiled, and
then only once, for the final shapes and derivatives.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from fbljax.engine.link import Options
from fbljax.engine.running.concrete import compute, with_order
from fbljax.engine.running.questions import FLAGS, Question, Results, Rounds, result_names
from fbljax.engine.running.tracing import in_one_piece, in_program
from fbljax.numerics.forks import can_compile, require_compiler
from fbljax.numerics.trees import is_traced


class _Call(NamedTuple):
    """The operands are the leaves of the options, and then the numbers of these names.

    `used` names the results that a program reads, once JAX has found that out.
    """

    question: Question
    structure: Any
    names: tuple[str, ...]
    rounds: Rounds
    used: tuple[str, ...] | None = None

    def unpack(self, operands: tuple) -> tuple[Options, dict[str, Any]]:
        count = self.structure.num_leaves
        options = jax.tree.unflatten(self.structure, operands[:count])
        return options, dict(zip(self.names, operands[count:], strict=True))

    def outputs(self, operands: tuple) -> list[str]:
        return result_names(self.question, self.unpack(operands)[0], self.rounds)


_answer = Primitive("fbljax")
_answer.multiple_results = True


@_answer.def_impl
def _concrete(*operands: Any, call: _Call) -> list[Array]:
    options, values = call.unpack(operands)
    results = compute(
        call.question, options, {name: np.asarray(x) for name, x in values.items()}, call.rounds
    )
    return [jnp.asarray(results[name]) for name in call.outputs(operands)]


@_answer.def_abstract_eval
def _abstract(*operands: Any, call: _Call) -> list[Any]:
    values = call.unpack(operands)[1]
    shape = np.broadcast_shapes(*(x.shape for x in values.values()))
    return [
        jax.core.ShapedArray(shape, np.dtype(bool) if name in FLAGS else values["m"].dtype)
        for name in call.outputs(operands)
    ]


def _traced(*operands: Array, call: _Call) -> list[Array]:
    options, values = call.unpack(operands)
    if not all(x.size for x in values.values()):
        return [jnp.zeros(y.shape, y.dtype) for y in _abstract(*operands, call=call)]
    names = call.outputs(operands)
    options = with_order(options, call.rounds, tuple(names) if call.used is None else call.used, names[0])
    results = in_program(call.question, options, values, call.rounds)
    return [results[name] for name in call.outputs(operands)]


def _lower(context: Any, *operands: Any, call: _Call) -> Any:
    dtype = call.unpack(operands)[0].working_type(context.avals_in[-1].dtype)
    with jax.enable_x64(dtype == np.float64):  # so that constants take the same type
        return mlir.lower_fun(_traced, multiple_results=True)(context, *operands, call=call)


def _batched(operands: tuple, axes: tuple, *, call: _Call) -> tuple[list[Array], list[int]]:
    count = call.structure.num_leaves
    moved = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)]
    if all(axis is None for axis in axes[:count]):
        values = [x[None] if axis is None else x for x, axis in zip(moved[count:], axes[count:], strict=True)]
        results = _answer.bind(*operands[:count], *values, call=call)
    else:  # a stack of measured laws or of functions shares nothing
        mapped = {i: x for i, x in enumerate(moved) if axes[i] is not None}
        results = lax.map(
            lambda part: _answer.bind(*(dict(enumerate(moved)) | part).values(), call=call), mapped
        )
    return results, [0] * len(results)


def _directly(call: _Call, *operands: Array) -> list[Array]:
    """Point by point and in one piece, which JAX can differentiate by the data of a law or a function."""
    with jax.enable_x64(operands[-1].dtype == np.float64):
        results = in_one_piece(call.question, *call.unpack(operands), call.rounds)
    return [results[name] for name in call.outputs(operands)]


def _jvp(operands: tuple, tangents: tuple, *, call: _Call) -> tuple[list[Array], list[Any]]:
    count = call.structure.num_leaves
    names = call.outputs(operands)
    if any(type(tangent) is not ad.Zero for tangent in tangents[:count]):
        f = functools.partial(_jitted, call)
        results, changes = jax.jvp(f, tuple(operands), tuple(map(ad.instantiate_zeros, tangents)))
        return results, [
            _no_change(y) if name in FLAGS else dy
            for name, y, dy in zip(names, results, changes, strict=True)
        ]
    moving = {
        name: dx for name, dx in zip(call.names, tangents[count:], strict=True) if type(dx) is not ad.Zero
    }
    call = call._replace(rounds=(*call.rounds, tuple(moving)), used=None)
    found = dict(zip(call.outputs(operands), _answer.bind(*operands, call=call), strict=True))
    changes = [
        _no_change(found[y])
        if y in FLAGS
        else functools.reduce(jnp.add, (found[f"{y}/{x}"] * dx for x, dx in moving.items()))
        for y in names
    ]
    return [found[name] for name in names], changes


def _no_change(flag: Array) -> Any:
    return ad.Zero(jax.typeof(flag).to_tangent_aval())


def _noting_use(is_used: list[bool], equation: Any) -> tuple[list[bool], Any]:
    """JAX's rule for dead code. A kernel is far smaller if only its main result's derivative is read."""
    if not any(is_used):
        return [False] * len(equation.invars), None
    call = equation.params["call"]
    used = tuple(itertools.compress(call.outputs(tuple(equation.invars)), is_used))
    return [True] * len(equation.invars), equation.replace(params={"call": call._replace(used=used)})


partial_eval.dce_rules[_answer] = _noting_use
_jitted = jax.jit(_directly, static_argnums=0)
mlir.register_lowering(_answer, _lower)
batching.primitive_batchers[_answer] = _batched
ad.primitive_jvps[_answer] = _jvp


def ask(question: Question, options: Options, values: dict[str, Any]) -> Results:
    """The question's results over values of one floating type, as JAX arrays in their broadcast shape.

    Where JAX cannot run, in a forked child, they are NumPy arrays.
    """
    shape = np.broadcast_shapes(*(x.shape for x in values.values()))
    values = {name: x.reshape((1,) * (max(len(shape), 1) - x.ndim) + x.shape) for name, x in values.items()}
    if is_traced((options, values)):
        require_compiler("a JAX transformation")
        leaves, structure = jax.tree.flatten(options.in_precision(values["m"].dtype))
        call = _Call(question, structure, tuple(values), ())
        results = dict(
            zip(question.results(options), _answer.bind(*leaves, *values.values(), call=call), strict=True)
        )
    else:
        results = compute(question, options, values)
    arrays = {name: results[name].reshape(shape) for name in question.results(options)}
    return {
        name: jax.device_put(y) if type(y) is np.ndarray and can_compile() else y
        for name, y in arrays.items()
    }


def spread_like(result: Array, given: Any) -> Array:
    """An argument in the shape and type of one of `ask`'s results. A concrete one compiles nothing."""
    if is_traced(given):
        return jnp.broadcast_to(jnp.asarray(given, result.dtype), result.shape)
    spread: Any = np.broadcast_to(np.asarray(given, result.dtype), result.shape)
    return jax.device_put(spread) if can_compile() else spread
