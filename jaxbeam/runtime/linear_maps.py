"""A linear function with a transpose of its own, which is quicker than the one that JAX would derive.

Unlike `jax.custom_vjp` it keeps forward mode and higher derivatives, which come from the function itself. Each form is
traced only if it is used.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad, batching

from jaxbeam.runtime.program import Program, Signature, Type
from jaxbeam.runtime.transforms import call_primitive, program_jvp, types_of

Form = Callable[[list[Any], list[Any]], list[Any]]  # of the fixed arrays, and of those in which it is linear

_apply = call_primitive()


@dataclasses.dataclass(frozen=True, eq=False)
class LinearMap:
    function: Form
    quick: Form | None = None  # has the same values, and needs no derivatives
    quick_transpose: Form | None = None  # is given None for a cotangent that is known to be zero

    def __call__(self, fixed: Sequence[Any], vector: Sequence[Any], results: Sequence[Type]) -> list[Any]:
        program = _program(self.quick or self.function, len(fixed), types_of([*fixed, *vector]), results)
        return _apply.bind(*fixed, *vector, program=program, linear_map=self, count=len(fixed))


def _program(form: Form, count: int, types: Sequence[Type], results: Sequence[Type]) -> Program:
    program = Program(lambda *given: (form(list(given[:count]), list(given[count:])), None), types)
    program.signature = Signature(list(results), None)
    return program


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], *, program: Program, linear_map: LinearMap, count: int
) -> Any:
    general = _program(linear_map.function, count, program.types, program.signature.results)
    return program_jvp(primals, tangents, program=general)


def _transpose(
    cotangents: Sequence[Any], *given: Any, program: Program, linear_map: LinearMap, count: int
) -> list[Any]:
    types, pulled = program.types[count:], [i for i, each in enumerate(cotangents) if not isinstance(each, ad.Zero)]
    if not pulled:
        return [None] * len(given)

    def transposed(fixed: list[Any], chosen: list[Any]) -> list[Any]:
        def function(vector: list[Any]) -> list[Any]:
            results = linear_map.function(fixed, vector)
            return [results[index] for index in pulled]

        return jax.linear_transpose(function, [jax.ShapeDtypeStruct(*aval) for aval in types])(chosen)[0]

    def quick(form: Form, fixed: list[Any], chosen: list[Any]) -> list[Any]:
        return form(fixed, [*map(dict(zip(pulled, chosen, strict=True)).get, range(len(cotangents)))])

    pull = LinearMap(transposed, linear_map.quick_transpose and functools.partial(quick, linear_map.quick_transpose))
    results = [*[None] * count, *pull(given[:count], [cotangents[index] for index in pulled], types)]
    return [each if ad.is_undefined_primal(argument) else None for each, argument in zip(results, given, strict=True)]


def _batch(
    _: Any, given: Sequence[Any], axes: Sequence[int | None], *, program: Program, linear_map: LinearMap, count: int
) -> tuple[list[Any], list[int | None]]:
    results, fixed = program.signature.results, given[:count]
    size = next((a.shape[axis] for a, axis in zip(given, axes, strict=True) if axis is not None), None)
    if size is None:
        return linear_map(fixed, given[count:], results), [None] * len(results)
    vector = [
        jnp.broadcast_to(a, (size, *jnp.shape(a))) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(given[count:], axes[count:], strict=True)
    ]
    forms: list[Any] = [linear_map.function, linear_map.quick, linear_map.quick_transpose]
    mapped = LinearMap(*(form and jax.vmap(form, (list(axes[:count]), 0)) for form in forms))
    return mapped(fixed, vector, [((size, *shape), dtype) for shape, dtype in results]), [0] * len(results)


ad.primitive_jvps[_apply] = _jvp
ad.primitive_transposes[_apply] = _transpose
batching.fancy_primitive_batchers[_apply] = _batch
