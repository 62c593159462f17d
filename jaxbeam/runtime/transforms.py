"""A program as one JAX primitive, for `grad`, `jvp` and `vmap` outside `jit`.

Each transform of it is another program, so its derivatives are interpreted, compiled and kept as it is.

A program with a `Chunking` is mapped a chunk at a time, under `jit` too, and so are its derivatives. One design keeps
its residuals for the derivative. A batch would have to keep them all, so each chunk makes its own again instead,
from the arguments and from the checkpoints at which its searches ended.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Literal, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxbeam.runtime import tuning
from jaxbeam.runtime.chunks import map_in_chunks
from jaxbeam.runtime.jaxprs import CALL, split_at_checkpoints
from jaxbeam.runtime.kernels import in_kernels, with_own_reductions
from jaxbeam.runtime.program import Chunking, Program, Signature, Type

MOST_PROGRAMS = 128


def call_primitive() -> Primitive:
    """One that runs, is lowered and is interpreted as its parameter `program`. It has no transforms yet."""
    primitive = Primitive(CALL)
    primitive.multiple_results = True
    primitive.def_impl(lambda *arguments, program, **_: run(program, arguments))
    primitive.def_abstract_eval(lambda *_, program, **__: [ShapedArray(*aval) for aval in program.signature.results])
    anywhere = mlir.lower_fun(lambda *arguments, program, **_: _traced(program.off_cpu or program)(*arguments))
    on_cpu = mlir.lower_fun(lambda *arguments, program, **_: _for_cpu(program)(*arguments))
    mlir.register_lowering(primitive, tuning.for_tracing()(anywhere))
    mlir.register_lowering(primitive, tuning.for_tracing()(on_cpu), platform="cpu")
    return primitive


_call = call_primitive()


def call(program: Program, arguments: Sequence[Any]) -> list[Any]:
    return _call.bind(*arguments, program=program)


def deferred(
    function: Callable[[Any], Any],
    argument: Any,
    shapes: Any,
    *,
    has_lanes: bool = False,
    off_cpu: Callable[[Any], Any] | None = None,
) -> Any:
    """`function(argument)`, which has these `shapes`. It is not traced until it is lowered or interpreted.

    For another device than a CPU, `off_cpu` is lowered instead. Neither it nor `has_lanes` outlasts a transform.
    """
    leaves, tree = jax.tree.flatten(argument)
    results, returned = jax.tree.flatten(shapes)

    def flat(function: Callable[[Any], Any], *given: Any) -> tuple[list[Any], None]:
        outputs = returned.flatten_up_to(function(tree.unflatten(given)))
        return [jax.lax.convert_element_type(a, aval.dtype) for a, aval in zip(outputs, results, strict=True)], None

    other = off_cpu and Program(functools.partial(flat, off_cpu), types_of(leaves))
    program = Program(functools.partial(flat, function), types_of(leaves), has_lanes=has_lanes, off_cpu=other)
    program.signature = Signature([(aval.shape, aval.dtype) for aval in results], None)
    return returned.unflatten(call(program, leaves))


def run(program: Program, arguments: Sequence[Any]) -> list[Any]:
    """Run outside any transform. An array on another device than the first stays there, and so does the work."""
    first = _first_of_several_devices()
    if first and any(isinstance(argument, jax.Array) and argument.device != first for argument in arguments):
        return program.jitted(*arguments)
    return program(*arguments)


@functools.cache
def _first_of_several_devices() -> Any:
    return None if jax.default_backend() == "cpu" and jax.device_count() == 1 else jax.local_devices()[0]


def forget() -> None:
    for programs in (_linearised, _transposed, _mapped, _recomputing):
        programs.cache_clear()


def types_of(values: Sequence[Any]) -> tuple[Type, ...]:
    typed = [value if hasattr(value, "shape") else jax.typeof(value) for value in values]
    return tuple([(aval.shape, aval.dtype) for aval in typed])


def _traced(program: Program) -> Callable[..., list[Any]]:
    return jaxpr_as_fun(program.jaxpr)


def _for_cpu(program: Program) -> Callable[..., list[Any]]:
    return jaxpr_as_fun((in_kernels if program.has_lanes else with_own_reductions)(program.jaxpr))


def _chosen(mask: Sequence[bool], items: Sequence[Any]) -> list[Any]:
    return [item for is_chosen, item in zip(mask, items, strict=True) if is_chosen]


def _merged(mask: Sequence[bool], chosen: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """The inverse of choosing by the mask, and by its opposite."""
    sources = iter(others), iter(chosen)
    return [next(sources[is_chosen]) for is_chosen in mask]


def _opposite(mask: Sequence[bool]) -> list[bool]:
    return [not is_chosen for is_chosen in mask]


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _linearised(program: Program, varied: tuple[bool, ...]) -> tuple[Program, Program, list[bool]]:
    """The program with checkpoints and residuals as further results; its tangent; and which results that gives."""
    inexact = [jnp.issubdtype(dtype, jnp.inexact) for _, dtype in program.signature.results]

    def forward(*arguments: Any) -> tuple[list[Any], Any]:
        def varying(*chosen: Any) -> tuple[list[Any], list[Any]]:
            results = _traced(program)(*_merged(varied, chosen, _chosen(_opposite(varied), arguments)))
            return _chosen(inexact, results), results

        _, linear, results = jax.linearize(varying, *_chosen(varied, arguments), has_aux=True)
        residuals, tree = jax.tree.flatten(linear)
        return results + residuals, tree

    primal, source = Program(forward, program.types), None
    results, tree = primal.signature
    if program.chunking:
        saving, resuming = split_at_checkpoints(primal.jaxpr, len(inexact))
        chunking = Chunking(program.chunking.width, tree.num_leaves)
        primal, source = _program_of(saving, chunking), _program_of(resuming)
    types = (source.types if source else []) + results[len(inexact) :]
    types, count = types + _chosen(varied, program.types), len(types)

    def linear(*given: Any) -> tuple[list[Any], None]:
        return tree.unflatten(given[count - tree.num_leaves : count])(*given[count:]), None

    # A tangent that is known to be zero must stay a symbol: what uses that result may have no derivative.
    whole = Program(linear, types)
    moves = _depends(whole.jaxpr.jaxpr, count)
    tangent = Program(lambda *given: (_chosen(moves, _traced(whole)(*given)), None), types)
    tangent.chunking = primal.chunking and primal.chunking._replace(source=source)
    return primal, tangent, _merged(inexact, moves, [False] * len(inexact))


def _program_of(traced: ClosedJaxpr, chunking: Chunking | None = None) -> Program:
    program = Program(lambda *given: (jaxpr_as_fun(traced)(*given), None), types_of(traced.in_avals), chunking=chunking)
    program.signature = Signature(list(types_of(traced.out_avals)), None)
    return program


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _recomputing(program: Program) -> Program:
    """The same, but with its residuals made from their source. Those that it is given are not read."""
    width, count, source = program.chunking or Chunking(0)
    if source is None:
        return program
    first = len(source.types)

    def whole(*given: Any) -> tuple[list[Any], None]:
        return _traced(program)(*given[:first], *_traced(source)(*given[:first]), *given[first + count :]), None

    return Program(whole, program.types, chunking=Chunking(width))


def _depends(jaxpr: Any, first: int) -> list[bool]:
    """Whether each result may depend on the arguments from `first` on."""
    reached = set(jaxpr.invars[first:])

    def is_reached(atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in reached

    for equation in jaxpr.eqns:
        if any(map(is_reached, equation.invars)):
            reached.update(equation.outvars)
    return list(map(is_reached, jaxpr.outvars))


def program_jvp(primals: Sequence[Any], tangents: Sequence[Any], *, program: Program) -> tuple[list[Any], list[Any]]:
    varied = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    primal, tangent, moves = _linearised(_recomputing(program), varied)
    outputs = call(primal, primals)
    results, residuals = outputs[: len(moves)], outputs[len(moves) :]
    sources = list(primals) if program.chunking else []
    changes = call(tangent, sources + residuals + _chosen(varied, tangents)) if any(moves) else []
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in _chosen(_opposite(moves), results)]
    return results, _merged(moves, changes, zeros)


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _transposed(program: Program, linear: tuple[bool, ...], pulled: tuple[bool, ...]) -> Program:
    """The transpose, which takes the arguments that are not `linear` and the cotangents that are `pulled`."""
    fixed = _chosen(_opposite(linear), program.types)

    def backward(*given: Any) -> tuple[list[Any], None]:
        def forward(*chosen: Any) -> list[Any]:
            return _chosen(pulled, _traced(program)(*_merged(linear, chosen, given[: len(fixed)])))

        examples = [jax.ShapeDtypeStruct(*aval) for aval in _chosen(linear, program.types)]
        return list(jax.linear_transpose(forward, *examples)(list(given[len(fixed) :]))), None

    return Program(backward, fixed + _chosen(pulled, program.signature.results), chunking=program.chunking)


def _transpose(cotangents: Sequence[Any], *arguments: Any, program: Program) -> list[Any]:
    linear = tuple(map(ad.is_undefined_primal, arguments))
    pulled = tuple(not isinstance(c, ad.Zero) for c in cotangents)
    if not any(pulled):
        return [None] * len(arguments)
    given = _chosen(_opposite(linear), arguments) + _chosen(pulled, cotangents)
    return _merged(linear, call(_transposed(program, linear, pulled), given), [None] * len(arguments))


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _mapped(program: Program, axes: tuple[int | None, ...], types: tuple[Type, ...]) -> Program:
    """The batched program. Its static value tells which results have the batch's axis."""
    if program.chunking:
        return _mapped_in_chunks(program, program.chunking, axes, types)

    def batch(*arguments: Any) -> tuple[list[Any], list[bool]]:
        mapped: list[bool] = []

        def one(*design: Any) -> tuple[list[Any], list[Any]]:
            results, tracer = _traced(program)(*design), _chosen([axis is not None for axis in axes], design)[0]
            mapped[:] = [type(result) is type(tracer) for result in results]
            return _chosen(mapped, results), _chosen(_opposite(mapped), results)

        each, shared = jax.vmap(one, axes, (0, None))(*arguments)
        return _merged(mapped, each, shared), mapped

    return Program(batch, types)


def _mapped_in_chunks(
    program: Program, chunking: Chunking, axes: tuple[int | None, ...], types: tuple[Type, ...]
) -> Program:
    size = next(shape[axis] for axis, (shape, _) in zip(axes, types, strict=True) if axis is not None)
    dropped = 0 if chunking.source else chunking.residuals
    if chunking.source is None or any(axis is not None for axis in axes[: len(chunking.source.types)]):
        program, chunking = _recomputing(program), Chunking(chunking.width)
    kept = len(program.signature.results) - dropped

    def batch(*arguments: Any) -> tuple[list[Any], list[bool]]:
        results = map_in_chunks(lambda *design: _traced(program)(*design)[:kept], arguments, axes, chunking.width)
        unread = [jnp.zeros((), dtype) for _, dtype in program.signature.results[kept:]]
        unread = [a * jnp.nan if jnp.issubdtype(a.dtype, jnp.inexact) else a for a in unread]
        shapes = [shape for shape, _ in program.signature.results[kept:]]
        return results + list(map(jnp.broadcast_to, unread, shapes)), [True] * kept + [False] * dropped

    return Program(batch, types, chunking=chunking._replace(width=max(1, chunking.width // max(1, size))))


def _batch(_: Any, arguments: Sequence[Any], axes: Sequence[int | None], *, program: Program) -> tuple[list, list]:
    if all(axis is None for axis in axes):
        return (results := call(program, arguments)), [None] * len(results)
    mapped = _mapped(program, tuple(axes), types_of(arguments))
    return call(mapped, arguments), [0 if is_mapped else None for is_mapped in mapped.signature.tree]


ad.primitive_jvps[_call] = program_jvp
ad.primitive_transposes[_call] = _transpose
batching.fancy_primitive_batchers[_call] = _batch
