"""From a jaxpr to a `Routine`.

Calls are inlined into one graph of values. Equal values are found once (common subexpression elimination), each in the
outermost loop that has its operands (loop-invariant code motion), and only if they are used (dead code elimination).

A primitive that has no rule, or a parameter that its rule does not know, is left to JAX, which compiles that one step.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxbeam.numerics.checkpoints import CHECKPOINT
from jaxbeam.runtime import factorisations, indexing, routine  # noqa: F401, as importing them registers their rules
from jaxbeam.runtime.jaxprs import CALL, parameters_of
from jaxbeam.runtime.primitives import RULES, Kernel
from jaxbeam.runtime.routine import Block, Routine, Scan, Switch, While

_IDENTITIES = {"stop_gradient", "optimization_barrier", "copy", "copy_p", "name", "stage", "device_put", CHECKPOINT}
# By each primitive that only calls a jaxpr, the parameter that holds it.
_CALLS = dict.fromkeys(["closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr") | {
    "jit": "jaxpr",
    CALL: "jaxpr",
    "remat2": "jaxpr",
    "custom_vmap_call": "call",
}
_CONTROL_PARAMETERS = {
    "while": {"cond_jaxpr", "cond_nconsts", "body_jaxpr", "body_nconsts"},
    "scan": {"jaxpr", "length", "reverse", "unroll", "num_consts", "num_carry", "ft_in", "ft_out"},
    "cond": {"branches", "branches_platforms"},
}
_HINTS = {"sharding", "out_sharding", "precision"}  # which change nothing on one CPU
_DTYPES = {jax.dtypes.float0, *map(np.dtype, "?bhilqBHILQfdFD")}

_LARGE = 2**15  # bytes: the register of such a value is cleared after its last use
# XLA fuses away many intermediate values that NumPy must hold, so a function with a larger one is left to it.
_TOO_LARGE = 2**27


class Untranslatable(Exception):
    """The function must be compiled."""


class _Region:
    """The values of one block, in order."""

    def __init__(self, outer: "_Region | None") -> None:
        self.depth, self.values = outer.depth + 1 if outer else 0, []
        self.parameters: list[_Value] = []
        self.results: list[_Value] = []


class _Value:
    """A constant, a block's parameter, or the result of a step. It is live if it has a register."""

    __slots__ = ("blocks", "bytes", "make", "needs", "operands", "region", "register")

    def __init__(self, region: _Region, size: int, operands: Sequence["_Value"] = (), make: Any = None) -> None:
        self.region, self.bytes, self.operands = region, size, operands
        self.register: Any = None
        self.needs = list(operands)  # what is live if this is
        self.make: Callable[[], Kernel] | None = make
        self.blocks: Sequence[_Region] = ()
        if make is not None:
            region.values.append(self)


def translate(closed: Any) -> Routine:
    return _Translation().routine(closed)


class _Translation:
    def __init__(self) -> None:
        self._top, self._largest = _Region(None), 0
        self._known: dict[Any, _Value] = {}
        self._constants: dict[_Value, Any] = {}
        self._kernels: dict[Any, Kernel] = {}
        self._expansions: dict[int, Any] = {}
        self._registers: list[Any] = [None] * routine.FIRST_FREE

    def routine(self, closed: Any) -> Routine:
        if closed.effects:
            raise Untranslatable("it has side effects")
        self._fill(self._top, closed, [], closed.in_avals)
        waiting = list(self._top.results)
        while waiting:
            if (value := waiting.pop()).register is None:
                value.register = len(self._registers)
                self._registers.append(self._constants.get(value))
                waiting += value.needs
        main = self._block(self._top, self._top.parameters, self._top.results)
        return Routine(self._registers, main, self._largest)

    def _fill(self, region: _Region, closed: Any, given: list[_Value], types: Iterable[Any]) -> _Region:
        """The function's first arguments are `given`, and the others are the block's parameters."""
        region.parameters = [_Value(region, _bytes(aval)) for aval in types]
        region.results = self._inline(region, closed, given + region.parameters)
        return region

    def _nested(self, outer: _Region, closed: Any, given: list[_Value]) -> _Region:
        return self._fill(_Region(outer), closed, given, closed.in_avals[len(given) :])

    def _inline(self, region: _Region, closed: Any, arguments: list[_Value]) -> list[_Value]:
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        values = {var: self._constant(c, var.aval) for var, c in zip(jaxpr.constvars, consts, strict=True)}
        values.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atoms: Sequence[Any]) -> list[_Value]:
            return [self._constant(a.val, a.aval) if isinstance(a, Literal) else values[a] for a in atoms]

        for equation in jaxpr.eqns:
            values.update(zip(equation.outvars, self._apply(region, equation, read(equation.invars)), strict=True))
        return read(jaxpr.outvars)

    def _constant(self, given: Any, aval: Any) -> _Value:
        _bytes(aval)
        if isinstance(given, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
            raise Untranslatable("it closes over a traced value")
        array = np.asarray(given, aval.dtype)
        key = (aval.dtype, aval.shape, array.tobytes())
        if key not in self._known:
            self._known[key] = _Value(self._top, 0)
            self._constants[self._known[key]] = array[()]
        return self._known[key]

    def _apply(self, region: _Region, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        name = equation.primitive.name
        parameters = parameters_of(equation)
        results = [var.aval for var in equation.outvars]
        if name in _IDENTITIES or (name == "convert_element_type" and _same_type(equation)):
            return operands
        if name in _CALLS and _CALLS[name] in parameters:
            return self._inline(region, parameters[_CALLS[name]], operands)
        if name == "call_hi_primitive" and "_prim" in parameters:
            return self._inline(region, self._expanded(equation), operands)
        if name == "custom_linear_solve":
            lengths = parameters["const_lengths"]
            constants = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
            return self._inline(region, parameters["jaxprs"].solve, constants + operands[sum(lengths) :])
        if name in _CONTROL_PARAMETERS and parameters.keys() <= _CONTROL_PARAMETERS[name]:
            return getattr(self, f"_{name}")(region, equation, operands, **parameters)
        if name in _CONTROL_PARAMETERS:
            raise Untranslatable(f"{name} has new parameters")

        key = (name, *parameters.items(), *operands) if name in RULES else object()
        if key not in self._known:
            home = max((value.region for value in operands), key=operator.attrgetter("depth"), default=self._top)
            make = functools.partial(self._kernel, equation)
            self._known[key] = _Value(home if name in RULES else region, sum(map(_bytes, results)), operands, make)
        value = self._known[key]
        if not equation.primitive.multiple_results:
            return [value]
        for index, aval in enumerate(results):
            if (value, index) not in self._known:
                self._known[value, index] = _part(value, aval, functools.partial(int, index))
        return [self._known[value, index] for index in range(len(results))]

    def _expanded(self, equation: JaxprEqn) -> Any:
        """From JAX 0.12 on some functions, such as `searchsorted`, are one primitive that expands into others."""
        if (key := id(equation)) not in self._expansions:
            high = equation.params["_prim"]
            expand = jax.make_jaxpr(lambda *arrays: high.expand(*high.in_tree.unflatten(arrays)))
            self._expansions[key] = expand(*(atom.aval for atom in equation.invars))
        return self._expansions[key]

    def _kernel(self, equation: JaxprEqn) -> Kernel:
        if (key := id(equation)) not in self._kernels:
            given = {name: value for name, value in equation.params.items() if value is not None and name not in _HINTS}
            try:
                self._kernels[key] = RULES[equation.primitive.name]([a.aval for a in equation.invars], **given)
            except (KeyError, TypeError, NotImplementedError):
                self._kernels[key] = _left_to_jax(equation)
        return self._kernels[key]

    def _while(self, region: _Region, equation: JaxprEqn, operands: list[_Value], **given: Any) -> list[_Value]:
        first, second = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
        test = self._nested(region, given["cond_jaxpr"], operands[:first])
        body, starts = self._nested(region, given["body_jaxpr"], operands[first:second]), operands[second:]
        carries = zip(test.parameters, body.parameters, starts, body.results, strict=True)
        for tested, carried, start, following in carries:
            tested.needs.append(carried)
            carried.needs += start, following

        def make() -> Kernel:
            live = functools.partial(_live, body.parameters)
            loop.operands = live(starts)
            condition = self._block(test, live(test.parameters), test.results)
            return While(condition, self._block(body, live(body.parameters), live(body.results)))

        loop = _control(region, equation, make, [test, body], test.results)
        return _outputs(loop, equation, body.parameters)

    def _scan(self, region: _Region, equation: JaxprEqn, operands: list[_Value], **given: Any) -> list[_Value]:
        # Versions of JAX count these in different ways, and the ranks tell them as well.
        inner, outer = given["jaxpr"], [var.aval for var in equation.outvars]
        scanned = sum(a.aval.ndim > aval.ndim for a, aval in zip(equation.invars, inner.in_avals, strict=True))  # pyright: ignore[reportAttributeAccessIssue]
        carried = sum(a.ndim == aval.ndim for a, aval in zip(outer, inner.out_avals, strict=True))  # pyright: ignore[reportAttributeAccessIssue]
        fixed = len(operands) - scanned - carried
        body = self._nested(region, inner, operands[:fixed])
        for parameter, operand in zip(body.parameters, operands[fixed:], strict=True):
            parameter.needs.append(operand)
        for parameter, following in zip(body.parameters[:carried], body.results, strict=False):
            parameter.needs.append(following)
        sources = body.parameters[:carried] + [_wanted(region, [result]) for result in body.results[carried:]]

        def make() -> Kernel:
            loop.operands = _live(body.parameters, operands[fixed:])
            block = self._block(body, _live(body.parameters, body.parameters), _live(sources, body.results))
            outputs = [(aval.shape, aval.dtype) for aval in _live(sources[carried:], outer[carried:])]
            return Scan(block, given["length"], given["reverse"], len(block.results) - len(outputs), outputs)

        loop = _control(region, equation, make, [body], [])
        return _outputs(loop, equation, sources)

    def _cond(self, region: _Region, equation: JaxprEqn, operands: list[_Value], **given: Any) -> list[_Value]:
        # Operands are passed as parameters, so that nothing is moved out of a branch that is seldom taken.
        branches = [self._nested(region, branch, []) for branch in given["branches"]]
        passed = [_wanted(region, [operand]) for operand in operands[1:]]
        for branch in branches:
            for parameter, operand in zip(branch.parameters, passed, strict=True):
                parameter.needs.append(operand)
        sources = [_wanted(region, results) for results in zip(*(branch.results for branch in branches), strict=True)]

        def make() -> Kernel:
            switch.operands = operands[:1] + _live(passed, operands[1:])
            return Switch([self._block(b, _live(passed, b.parameters), _live(sources, b.results)) for b in branches])

        switch = _control(region, equation, make, branches, operands[:1])
        return _outputs(switch, equation, sources)

    def _block(self, region: _Region, parameters: list[_Value], results: list[_Value]) -> Block:
        """Backwards, so that the first use to be met of a value is its last."""
        steps, used = [], set(results)
        for value in reversed(region.values):
            if value.register is None:
                continue
            self._largest = max(self._largest, 0 if value.blocks else value.bytes)
            if self._largest > _TOO_LARGE:
                raise Untranslatable("its arrays are too large")
            kernel = value.make()
            for operand in (*value.operands, *(outer for block in value.blocks for outer in block.results)):
                if operand not in used:
                    used.add(operand)
                    if operand.region is region and operand.bytes > _LARGE:
                        steps.append(routine.step(routine.release, [routine.DISCARDED], operand.register))
            registers = [routine.REGISTERS] * bool(value.blocks) + [operand.register for operand in value.operands]
            steps.append(routine.step(kernel, registers, value.register))
        block = Block([p.register or routine.DISCARDED for p in parameters], steps[::-1], [r.register for r in results])
        # What the block reads from outside must outlive the step that runs it.
        region.results = [value for value in used if value.region is not region]
        return block


def _bytes(aval: Any) -> int:
    if getattr(aval, "dtype", None) not in _DTYPES:
        raise Untranslatable(f"NumPy has no {aval}")
    return aval.size * aval.dtype.itemsize


def _same_type(equation: Any) -> bool:
    return equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype


def _live(marks: Sequence[_Value], items: Sequence[Any]) -> list[Any]:
    return [item for mark, item in zip(marks, items, strict=True) if mark.register is not None]


def _wanted(region: _Region, values: Sequence[_Value]) -> _Value:
    """A mark that is live if these values are needed for one purpose. They may be live for others."""
    return _Value(region, 0, values)


def _part(whole: _Value, aval: Any, index: Callable[[], int]) -> _Value:
    return _Value(whole.region, _bytes(aval), [whole], lambda: operator.itemgetter(index()))


def _control(region: _Region, equation: JaxprEqn, make: Any, blocks: list[_Region], needs: list[_Value]) -> _Value:
    """A loop or a switch. Which operands it takes is known once the dead ones are."""
    value = _Value(region, sum(_bytes(var.aval) for var in equation.outvars), needs, make)
    value.blocks = blocks
    return value


def _outputs(control: _Value, equation: JaxprEqn, sources: list[_Value]) -> list[_Value]:
    """It returns those whose sources are live."""

    def position(index: int) -> int:
        return sum(source.register is not None for source in sources[:index])

    outputs = [_part(control, var.aval, functools.partial(position, i)) for i, var in enumerate(equation.outvars)]
    for output, source in zip(outputs, sources, strict=True):
        output.needs.append(source)
    return outputs


def _left_to_jax(equation: JaxprEqn) -> Kernel:
    primitive = equation.primitive
    bound = jax.jit(lambda *operands: primitive.bind(*operands, **primitive.get_bind_params(equation.params)))
    return lambda *operands: jax.tree.map(np.asarray, bound(*operands))
