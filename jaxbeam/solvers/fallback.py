"""A quick solver that may give up, and a general one behind it, in one program.

A plain call simply tries one and then the other. Under `jit` or `vmap` the choice is made for each design as it runs,
and the general solver runs only for the chunks in which some design needs it.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbeam.assembly.direct.resolution import chunk_width
from jaxbeam.model.frame import Frame
from jaxbeam.numerics.arrays import is_traced, tree_where
from jaxbeam.numerics.loops import batch_any
from jaxbeam.results.state import MemberFields, Shape
from jaxbeam.results.status import Status
from jaxbeam.runtime.compiling import compiled_in_chunks, is_staged


class Solver(NamedTuple):
    """A function of a frame and a status that returns a result and its details, with its static options."""

    function: Callable[..., tuple[Any, Any]]
    options: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def of(cls, function: Callable[..., tuple[Any, Any]], **options: Any) -> Self:
        return cls(function, tuple(options.items()))

    def __call__(self, frame: Frame, status: Any) -> tuple[Any, Any]:
        return self.function(frame, status, **dict(self.options))


def with_fallback(quick: Solver | None, general: Solver, frame: Frame, status: Any) -> tuple[Any, Any]:
    """What `general` would return, but by `quick` wherever that succeeds."""
    if quick is None:
        return general(frame, status)
    if is_traced(status) or is_staged():
        return _either(frame, status, quick=quick, general=general), None
    result, details = quick(frame, status)
    return (result, details) if int(result.status) == Status.OK else general(frame, status)


class EitherFields(eqx.Module):
    is_second: Bool[Array, "*batch"]
    first: MemberFields
    second: MemberFields

    @property
    def detail(self) -> int:
        return max(self.first.detail, self.second.detail)

    def ends(self) -> tuple[Any, Any]:
        return tree_where(self.is_second, self.second.ends(), self.first.ends())

    def along(self, member: Int[Array, " point"], xi: Float[Array, " point"]) -> Any:
        first, second = (_only_if(is_used, xi) for is_used in (~self.is_second, self.is_second))
        return tree_where(self.is_second, self.second.along(member, second), self.first.along(member, first))

    def extremes(self) -> tuple[Any, Any]:
        return tree_where(self.is_second, self.second.extremes(), self.first.extremes())

    def for_sampling(self) -> tuple[Self, int]:
        (first, one), (second, other) = self.first.for_sampling(), self.second.for_sampling()
        return dataclasses.replace(self, first=first, second=second), max(one, other)

    def of_members(self, members: Int[ArrayLike, " chosen"]) -> Self:
        return dataclasses.replace(self, first=self.first.of_members(members), second=self.second.of_members(members))

    def divided(self, size: Float[Array, "*batch"]) -> Self:
        first, second = (_only_if(is_used, size) for is_used in (~self.is_second, self.is_second))
        return dataclasses.replace(self, first=self.first.divided(first), second=self.second.divided(second))


def _only_if(is_used: Bool[Array, "..."], tree: Any) -> Any:
    """The same, with derivatives only if it is used: the zero derivative of a result that is NaN would be NaN."""
    return tree_where(is_used, tree, lax.stop_gradient(tree))


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _inlined(solver: Solver, frame: Frame, status: Int[Array, ""]) -> Any:
    """Its result, not by a program of its own, whose derivative would recompute what the caller's already has."""
    return solver._replace(function=inspect.unwrap(solver.function))(frame, status)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attempt(quick: Solver, frame: Frame, status: Int[Array, ""]) -> Any:
    """Likewise for the quick solver, whose use is known only after it has run."""
    return _inlined(quick, frame, status)


@_attempt.defjvp
def _(quick: Solver, primals: tuple[Frame, Array], tangents: tuple[Frame, Any]) -> tuple[Any, Any]:
    frame, status = primals
    result, linear = jax.linearize(lambda frame: _inlined(quick, frame, status), frame)
    return result, linear(jax.tree.map(lambda a: jnp.where(result.status == Status.OK, a, 0.0), tangents[0]))


@compiled_in_chunks(lambda frame, *_, quick, **__: chunk_width(frame, **dict(quick.options)))
def _either(frame: Frame, status: Int[Array, ""], *, quick: Solver, general: Solver) -> Any:
    first = _attempt(quick, frame, status)
    # An invalid design is the general solver's too, which makes its derivatives NaN, at no cost in iterations.
    failed = first.status != Status.OK

    @jax.jit
    def solved(frame: Frame, status: Array) -> Any:
        return general(frame, status)[0]

    def skipped(*given: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(solved, *given))

    given = _only_if(failed, frame), jnp.where(failed, status, Status.ABSENT)
    second = lax.cond(batch_any(failed), solved, skipped, *given)

    def merged(first: Any, second: Any) -> Any:
        if not isinstance(first, Shape):
            return jnp.where(failed, second, first)
        fields = EitherFields(jnp.broadcast_to(failed, first.status.shape), first.fields, second.fields)
        rest = tree_where(failed, *(dataclasses.replace(shape, fields=None) for shape in (second, first)))
        return dataclasses.replace(rest, fields=fields)

    return jax.tree.map(merged, first, second, is_leaf=lambda node: isinstance(node, Shape))
