"""Whole loops as single kernels, on a CPU.

XLA runs each fused step of a program as a kernel of its own, and on a solver's small arrays the calls cost as much as
the arithmetic. It can also compile a loop to one function, but by itself does so only below a kilobyte. `in_kernels`
asks for that wherever the arrays are small, by the attribute that XLA's own pass sets. That also halves the compiler's
memory.

Such a function cannot call a library, and asking for one that would is an error. So only the primitives named here go
in, those of `expansions` in a form that needs none, and only in the versions of JAX with which that has been tested.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import mlir

from jaxbeam.numerics.checkpoints import CHECKPOINT
from jaxbeam.runtime.expansions import expansion_of, short_reduction_of
from jaxbeam.runtime.jaxprs import CALL, parameters_of
from jaxbeam.runtime.settings import allows_kernels

_UNTESTED = (0, 13)  # JAX
_BUFFER = 2**12  # numbers: a greater array that is updated in place must not be copied into a kernel
_LARGE = 2**18  # numbers: a step that computes more gains from threads and libraries
_FEWEST = 12  # steps that are worth a kernel
_MOST = 1200  # in one, as the time to compile it grows faster than they do

_LOOPS = {"while", "scan"}
_UPDATES = "scatter", "dynamic_update_slice"
# fmt: off
_CALLS = {
    CALL, "closed_call", "cond", "custom_jvp_call", "custom_linear_solve", "custom_vjp_call", "custom_vmap_call", "jit",
    "remat2",
}
_MOVES = {
    "broadcast_in_dim", "concatenate", "copy", "copy_p", "device_put", "dynamic_slice", "dynamic_update_slice",
    "gather", "iota", "optimization_barrier", "pad", "reshape", "rev", "select_n", "slice", "split", "squeeze", "stack",
    "stop_gradient", "tile", "transpose", "unstack", CHECKPOINT,
}
_ARITHMETIC = {
    "abs", "acos", "add", "add_any", "and", "argmax", "argmin", "asin", "atan", "atan2", "ceil", "clamp", "complex",
    "conj", "convert_element_type", "cos", "cosh", "div", "eq", "exp", "expm1", "floor", "ge", "gt", "imag",
    "integer_pow", "is_finite", "le", "log", "log1p", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow",
    "real", "reduce_and", "reduce_or", "rem", "round", "rsqrt", "shift_left", "shift_right_arithmetic",
    "shift_right_logical", "sign", "sin", "sinh", "sqrt", "square", "sub", "tan", "tanh", "xor",
}
# fmt: on

# Stands for its `function`, in a jaxpr that is about to be lowered.
_substitute = Primitive("jaxbeam_substitute")
_substitute.multiple_results = True
_substitute.def_abstract_eval(lambda *_, function, results: results)
mlir.register_lowering(_substitute, mlir.lower_fun(lambda *arguments, function, results: function(*arguments)))


def has_kernels() -> bool:
    return jax.__version_info__ < _UNTESTED and allows_kernels()


def in_kernels(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same function, which can only be lowered, and only for a CPU."""
    return _IntoKernels().parameter(closed, is_inside=False) if has_kernels() else closed


def with_own_reductions(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Likewise for a program that would not gain by kernels: only its short reductions are kept from the library."""
    return _Rewriting().parameter(closed, is_inside=False) if has_kernels() else closed


class _Rewriting:
    """Remembers each jaxpr, as many are shared."""

    def __init__(self) -> None:
        self._rewritten: dict[tuple[Jaxpr, bool], Jaxpr] = {}

    def parameter(self, value: Any, is_inside: bool) -> Any:
        """A step's parameter, with its jaxprs rewritten."""
        if isinstance(value, Jaxpr):
            if (value, is_inside) not in self._rewritten:
                self._rewritten[value, is_inside] = value.replace(eqns=self._steps(value, is_inside))
            return self._rewritten[value, is_inside]
        if isinstance(value, ClosedJaxpr):
            return value.replace(jaxpr=self.parameter(value.jaxpr, is_inside))
        if isinstance(value, tuple) and any(isinstance(each, Jaxpr | ClosedJaxpr) for each in value):
            return getattr(value, "_make", tuple)(self.parameter(each, is_inside) for each in value)
        return value

    def _steps(self, jaxpr: Jaxpr, is_inside: bool) -> list[JaxprEqn]:
        return [self._step(step, is_inside) for step in jaxpr.eqns]

    def _step(self, step: JaxprEqn, is_inside: bool) -> JaxprEqn:
        if step.primitive.name in _LOOPS or step.primitive.name in _CALLS:
            return step.replace(params={key: self.parameter(value, is_inside) for key, value in step.params.items()})
        expansion = self._expansion(step, is_inside)
        return step if expansion is None else _substituted(step, expansion)

    def _expansion(self, step: JaxprEqn, is_inside: bool) -> Callable[..., list[Any]] | None:
        return short_reduction_of(step)


class _IntoKernels(_Rewriting):
    def __init__(self) -> None:
        super().__init__()
        self._counts: dict[Jaxpr, float] = {}

    def _count(self, step: JaxprEqn) -> float:
        """The steps in it, or infinity if it cannot go into a kernel."""
        name = step.primitive.name
        if name in _LOOPS or name in _CALLS:
            return 1 + sum(map(self._count_all, jaxprs_in_params(parameters_of(step))))
        is_known = name in _ARITHMETIC or expansion_of(step) is not None
        fits = name in _MOVES or (is_known and (_size(step) <= _LARGE or name.startswith(_UPDATES)))
        return 1 if fits else math.inf

    def _count_all(self, jaxpr: Jaxpr) -> float:
        if jaxpr not in self._counts:
            self._counts[jaxpr] = sum(map(self._count, jaxpr.eqns))
        return self._counts[jaxpr]

    def _runs(self, steps: list[JaxprEqn]) -> Iterator[tuple[bool, list[JaxprEqn]]]:
        """Runs of steps, and whether each is to be a kernel."""
        run, capacity = [], _MOST
        for step in steps:
            count = math.inf if _updates_buffer(step) else self._count(step)
            if count > capacity:
                yield _MOST - capacity >= _FEWEST, run
                run, capacity = [], _MOST
            if count > capacity:
                yield False, [step]
            else:
                run, capacity = [*run, step], capacity - count
        yield _MOST - capacity >= _FEWEST, run

    def _step(self, step: JaxprEqn, is_inside: bool) -> JaxprEqn:
        if step.primitive.name == CALL:
            return _substituted(step, jaxpr_as_fun(self.parameter(parameters_of(step)["jaxpr"], is_inside)))
        return super()._step(step, is_inside)

    def _expansion(self, step: JaxprEqn, is_inside: bool) -> Callable[..., list[Any]] | None:
        return expansion_of(step) if is_inside or step.primitive.name == "optimization_barrier" else None

    def _steps(self, jaxpr: Jaxpr, is_inside: bool) -> list[JaxprEqn]:
        """Each run of steps that fit becomes one."""
        if is_inside:
            return super()._steps(jaxpr, is_inside)

        last_use = {atom: index for index, step in enumerate(jaxpr.eqns) for atom in _variables(step.invars)}
        last_use |= dict.fromkeys(_variables(jaxpr.outvars), len(jaxpr.eqns))
        steps, end = [], 0
        for is_kernel, run in self._runs(jaxpr.eqns):
            end += len(run)
            results = [atom for step in run for atom in step.outvars if last_use.get(atom, 0) >= end]
            if is_kernel and results:
                steps.append(self._kernel(jaxpr, run, results))
            else:
                steps += [self._step(step, is_inside) for step in run]
        return steps

    def _kernel(self, jaxpr: Jaxpr, run: list[JaxprEqn], results: list[Var]) -> JaxprEqn:
        made = {atom for step in run for atom in step.outvars}
        used = dict.fromkeys(_variables(atom for step in run for atom in step.invars))
        operands = [atom for atom in used if atom not in made]
        steps = [self._step(step, is_inside=True) for step in run]
        part = ClosedJaxpr(Jaxpr([], operands, results, steps, debug_info=jaxpr.debug_info.with_unknown_names()), [])
        buffers = {first for step in run for first, last in _carried(step) if last in results}
        in_place = [atom in buffers and _size_of(atom) > _BUFFER for atom in operands]
        function = functools.partial(_as_kernel, jaxpr_as_fun(part), in_place)
        return _substituted(run[0].replace(invars=[*operands], outvars=results), function)


def _variables(atoms: Iterable[Any]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _size(step: JaxprEqn) -> int:
    return max(map(_size_of, step.outvars), default=0)


def _size_of(atom: Var) -> int:
    return getattr(atom.aval, "size", 0)


def _updates_buffer(step: JaxprEqn) -> bool:
    """Other than in a loop."""
    if step.primitive.name in _CALLS:
        return any(_updates_buffer(each) for inner in jaxprs_in_params(parameters_of(step)) for each in inner.eqns)
    return step.primitive.name.startswith(_UPDATES) and _size(step) > _BUFFER


def _carried(step: JaxprEqn) -> list[tuple[Any, Var]]:
    """The first and the last value of each array that a `while` carries."""
    pairs = zip(step.invars[::-1], step.outvars[::-1], strict=False) if step.primitive.name == "while" else ()
    return [(first, last) for first, last in pairs if not isinstance(first, Literal)]


def _substituted(step: JaxprEqn, function: Callable[..., Sequence[Any]]) -> JaxprEqn:
    results = tuple(atom.aval for atom in step.outvars)
    return step.replace(primitive=_substitute, params={"function": function, "results": results})


def _as_kernel(function: Callable[..., list[Any]], in_place: list[bool], *operands: Any) -> list[Any]:
    """XLA aborts if its simplifications leave an operand of the kernel unused.

    So a barrier hides which are constants, and one entry of each is a result too. That would cost a copy of a buffer
    that a loop updates `in_place`, which is used in any case.
    """
    filled = [index for index, operand in enumerate(operands) if jax.typeof(operand).size]

    def kernel(*arrays: Any) -> tuple[list[Any], list[Any]]:
        given = dict(zip(filled, arrays, strict=True))
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
            entries = [lax.slice(a, [0] * a.ndim, [1] * a.ndim) for index, a in given.items() if not in_place[index]]
            return function(*(given[i] if i in given else lax.full_like(a, 0) for i, a in enumerate(operands))), entries

    arrays = lax.optimization_barrier([operands[index] for index in filled])
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        results = jax.jit(kernel)(*arrays)
    return lax.optimization_barrier(results)[0]
