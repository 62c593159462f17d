"""A rule for `vmap` that suits iterative solvers."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.numerics.checkpoints import checkpoint
from jaxbeam.runtime.chunks import VECTOR, best_width, in_pieces
from jaxbeam.runtime.transforms import deferred

# Lanes a chunk. On a CPU this many keep a solver's arrays in the second-level cache; an accelerator wants them all.
_CPU_LANES, _MOST_LANES = 128, 512
_ACCELERATOR_LANES = 2**16
_LARGE = 150  # numbers a design
_SMALL_DESIGN = 1200  # numbers, up to which the dense algebra of many designs gains by lanes
_SORTED = 4  # the fewest chunks that are worth sorting

PROBE = -1

Solver = Callable[[Any, Int[Array, ""]], tuple[Any, Bool[Array, " design"]]]


class _Queue(NamedTuple):
    order: Int[Array, " turn"]  # the designs that wait lie in it, from `first` up to `end`
    first: Int[Array, ""]
    end: Int[Array, ""]
    answers: Any
    efforts: Float[Array, " design"] | None


def in_chunks(
    solve: Solver,
    blank: Callable[[Any], Any],
    lanes_a_design: float,
    effort: Callable[[Any], Array] | None = None,
    *,
    is_wanted: Callable[[Any], Bool[Array, " design"]] | None = None,
    has_lanes: bool = True,
) -> Callable[[Any], Any]:
    """Turn a solver of many designs into one of a single design, which `vmap` turns back. It has no derivatives.

    A batch, however nested, is solved chunk by chunk, so the solver's working memory does not grow with it. A chunk
    does not wait for its slowest designs: those go to the back of the queue, and are solved afresh.

    Args:
        solve: Takes a problem, and how many designs it may leave unfinished. Returns the answer, and which it left.
            Every array of both has the designs on its last axis. It must not close over a traced value.
        blank: Gives arrays of the answer's shapes from a problem. Tracing `solve` to learn them would cost more.
        lanes_a_design: The width of the solver's arrays for one design.
        effort: Foretells each design's work from its answer after one iteration, which `solve` gives if it may leave
            `PROBE` designs. A large batch is then sorted by that, so that the designs of a chunk keep in step.
        is_wanted: Tells from a problem which designs need an answer. A large batch skips the others. It excludes
            `effort`.
        has_lanes: The solver works with the designs last, and does not only take them so.
    """
    most = _chunk_width(lanes_a_design)

    def solve_all(problems: Any) -> Any:
        designs = len(jax.tree.leaves(problems)[0])
        if designs <= most:
            return _first(solve(_last(problems), jnp.zeros((), int))[0])
        return queued(problems, designs)

    @_without_hoisting()
    def queued(problems: Any, designs: int) -> Any:
        width = best_width(designs, most, VECTOR)

        # A design is one row of numbers, so that it moves in and out of a chunk in a single copy. Its large arrays go
        # apart, and cost nothing if they are never read.
        rows, unpack_problem = _as_rows(_last(problems))
        blanks = jax.tree.map(jnp.zeros_like, _shapes(blank, problems))
        is_large = jax.tree.map(lambda a: a.size > _LARGE * designs, blanks)

        def packed(answer: Any) -> tuple[tuple[Any, Array], Callable[[Array], Any]]:
            large, small = eqx.partition(answer, is_large)
            numbers, unpack = _as_rows(small)
            return (_first(large), numbers), unpack

        # The probes fill whole chunks at the head of the queue, and the sorted designs follow them.
        probes = -(-designs // width) * width if effort and width >= VECTOR and designs >= _SORTED * width else 0

        def chunk(state: _Queue) -> _Queue:
            order, first, end, answers, efforts = state
            # A last chunk that is short repeats a design.
            chosen = order[jnp.minimum(first + jnp.arange(width), end - 1)]
            spare = jnp.where(first < probes, PROBE, jnp.where(end - first > width, width // 4, 0))
            answer, left = solve(unpack_problem(rows[chosen]), spare)
            answers = jax.tree.map(lambda a, new: a.at[chosen].set(new), answers, packed(answer)[0])
            order = lax.dynamic_update_slice(order, lax.sort((~left, chosen))[1], [end], allow_negative_indices=False)
            if effort and efforts is not None:
                efforts, left = efforts.at[chosen].set(effort(answer)), left & (first >= probes)
                order = lax.cond(first + width == probes, by_effort, lambda order, _: order, order, efforts)
            return _Queue(order, first + width, end + left.sum(), answers, efforts)

        def by_effort(order: Array, efforts: Array) -> Array:
            return order.at[probes : probes + designs].set(jnp.argsort(efforts))

        answers, unpack_answer = packed(_last(blanks))
        answers = jax.tree.map(jnp.zeros_like, answers)  # or XLA would join and transpose the zeros at every call
        # A chunk puts back half of its designs at most, so there are fewer than two turns for each.
        order, first = jnp.minimum(jnp.arange(probes + 2 * designs + width), designs - 1), jnp.zeros((), int)
        end = first + probes + designs
        if is_wanted:
            wanted = is_wanted(_last(problems))
            order, end = order.at[:designs].set(jnp.argsort(~wanted)), wanted.sum()
        start = _Queue(order, first, end, answers, jnp.zeros(designs) if probes else None)
        large, numbers = lax.while_loop(lambda state: state.first < state.end, chunk, start).answers
        return eqx.combine(large, _first(unpack_answer(numbers)))

    return _of_one_design(solve_all, blank, has_lanes)


def in_plain_chunks(
    function: Callable[[Any], Any], blank: Callable[[Any], Any], lanes_a_design: float
) -> Callable[[Any], Any]:
    """`in_chunks` without its queue, for a function that finishes every design."""
    most = _chunk_width(lanes_a_design)

    def of_all(problems: Any) -> Any:
        return in_pieces(lambda chunk: _first(function(_last(chunk))), problems, most)

    return _of_one_design(_without_hoisting()(of_all), blank, has_lanes=True)


def _shapes(blank: Callable[[Any], Any], problems: Any) -> Any:
    return jax.eval_shape(lambda given: _first(blank(_last(given))), problems)


def _of_one_design(solve_all: Callable[[Any], Any], blank: Callable[[Any], Any], has_lanes: bool) -> Callable:
    """`solve_all` takes and gives arrays with the designs first."""

    # `custom_vmap` traces this for one design, and again for each `vmap` around it. Only the last trace is ever used.
    @custom_vmap
    def many(problems: Any) -> Any:
        return deferred(solve_all, problems, _shapes(blank, problems), has_lanes=has_lanes)

    @many.def_vmap
    def _(size: int, batched: list[Any], problems: Any) -> tuple[Any, Any]:
        def merge(a: Array, has_axis: bool) -> Array:
            a = a if has_axis else jnp.broadcast_to(a, (size, *a.shape))
            return a.reshape(size * a.shape[1], *a.shape[2:])

        answers = many(jax.tree.map(merge, problems, batched[0]))
        answers = jax.tree.map(lambda a: a.reshape(size, len(a) // size, *a.shape[1:]), answers)
        return answers, jax.tree.map(lambda _: True, answers)

    return lambda problem: checkpoint(jax.tree.map(lambda a: a[0], many(jax.tree.map(lambda a: a[None], problem))))


def _chunk_width(lanes_a_design: float) -> int:
    """The most designs at once.

    On a CPU, LLVM vectorises a loop over 32 designs or more, but unrolls a shorter one. So a frame of several members
    gains by more lanes than the cache holds.
    """
    if jax.default_backend() != "cpu":
        return max(1, int(_ACCELERATOR_LANES / lanes_a_design))
    most = max(
        1, int(_CPU_LANES / lanes_a_design), *(width for width in (32, 64) if width * lanes_a_design <= _MOST_LANES)
    )
    return -(-most // VECTOR) * VECTOR if most > VECTOR // 2 else most


def one_by_one(solve: Callable[[Any], Any], problem: Any, numbers_a_design: int) -> Any:
    """`solve(problem)` by `in_chunks`, for a solver of one design. Only its calls `in_lanes` have the designs last."""
    # One trace serves both for the shapes and for the loop.
    traced, shapes = jax.make_jaxpr(solve, return_shape=True)(problem)

    def one(leaves: list[Array]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(traced)(*leaves))

    def many(leaves: list[Array], _spare: Array) -> tuple[Any, Bool[Array, " design"]]:
        left = jnp.zeros(leaves[0].shape[-1], bool)
        if len(left) == 1:
            return jax.tree.map(lambda a: a[..., None], one([a[..., 0] for a in leaves])), left
        return jax.vmap(one, in_axes=-1, out_axes=-1)(leaves), left

    def blank(leaves: list[Array]) -> Any:
        return jax.tree.map(lambda a: jnp.zeros((*a.shape, leaves[0].shape[-1]), a.dtype), shapes)

    lanes = 1 if numbers_a_design <= _SMALL_DESIGN else max(64, numbers_a_design // 500)
    return in_chunks(many, blank, lanes, has_lanes=False)(jax.tree.leaves(problem))


@contextlib.contextmanager
def _without_hoisting() -> Iterator[None]:
    """On a CPU, XLA spends a fifth of its time in moving values out of a solver's nested loops, and gains nothing."""
    with set_xla_metadata(**({"_xla_disable_loop_instr_hoisting": True} if jax.default_backend() == "cpu" else {})):
        yield


def _as_rows(tree: Any) -> tuple[Float[Array, "design number"], Callable[[Array], Any]]:
    """Rows from arrays with the designs last, and back. Those of one type are joined first, in one kernel."""
    leaves, structure = jax.tree.flatten(tree)
    order = sorted(range(len(leaves)), key=lambda index: leaves[index].dtype.name)
    flat = [leaves[index].reshape(-1, leaves[index].shape[-1]) for index in order]
    groups = [jnp.concatenate(list(group)) for _, group in itertools.groupby(flat, lambda a: a.dtype)]

    def unpack(rows: Array) -> Any:
        parts = dict(zip(order, lax.split(rows.T, [len(a) for a in flat]), strict=True))
        return structure.unflatten(_like(leaf, parts[index]) for index, leaf in enumerate(leaves))

    return jnp.concatenate(groups).T, unpack


def _like(leaf: Array, numbers: Array) -> Array:
    numbers = numbers if jnp.iscomplexobj(leaf) else numbers.real
    return numbers.astype(leaf.dtype).reshape(*leaf.shape[:-1], numbers.shape[-1])


def _last(tree: Any) -> Any:
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), tree)


def _first(tree: Any) -> Any:
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), tree)
