"""A traced function as a list of NumPy calls, and the interpreter that runs it.

All values lie in one list of registers, those of loop bodies too. Register 0 holds that list itself, which is how a
step that runs other steps gets at it.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbeam.runtime.primitives import Kernel

REGISTERS, CHECKPOINT, DISCARDED, FIRST_FREE = range(4)

Registers = list[Any]
# A kernel, the registers of its operands, and that of its result. Three operands or more are fetched by an itemgetter.
Step = tuple[Kernel, int | None, Any, int]


def step(kernel: Kernel, operands: Sequence[int], result: int) -> Step:
    if len(operands) in (1, 2):
        return kernel, operands[0], operands[1] if len(operands) == 2 else None, result
    return kernel, None, operator.itemgetter(*operands) if operands else operator.itemgetter(slice(0)), result


class Block(NamedTuple):
    """A whole function, the body or the condition of a loop, or a branch."""

    parameters: list[int]
    steps: list[Step]
    results: list[int]

    def __call__(self, registers: Registers, arguments: Sequence[Any]) -> list[Any]:
        parameters, steps, results = self
        for register, argument in zip(parameters, arguments, strict=True):
            registers[register] = argument
        for kernel, first, second, result in steps:
            if second is None:
                registers[result] = kernel(registers[first])  # pyright: ignore[reportCallIssue, reportArgumentType]
            elif first is None:
                registers[result] = kernel(*second(registers))
            else:
                registers[result] = kernel(registers[first], registers[second])
        return [registers[result] for result in results]


class While(NamedTuple):
    condition: Block
    body: Block

    def __call__(self, registers: Registers, *carry: Any) -> Sequence[Any]:
        # Under `vmap` each design has its own condition, and keeps its values once that fails.
        while (going := self.condition(registers, carry)[0]).any():
            registers[CHECKPOINT]()
            following = self.body(registers, carry)
            if going.ndim and not going.all():
                following = [np.where(going.T, new.T, old.T).T for new, old in zip(following, carry, strict=True)]
            carry = tuple(following)
        return carry


class Scan(NamedTuple):
    body: Block
    length: int
    reverse: bool
    carried: int
    outputs: list[tuple[tuple[int, ...], np.dtype]]

    def __call__(self, registers: Registers, *operands: Any) -> list[Any]:
        carry, rows = list(operands[: self.carried]), operands[self.carried :]
        outputs = [np.empty(*output) for output in self.outputs]
        for index in reversed(range(self.length)) if self.reverse else range(self.length):
            registers[CHECKPOINT]()
            results = self.body(registers, carry + [row[index] for row in rows])
            carry = results[: self.carried]
            for output, row in zip(outputs, results[self.carried :], strict=True):
                output[index] = row
        return carry + outputs


class Switch(NamedTuple):
    branches: list[Block]

    def __call__(self, registers: Registers, index: Any, *operands: Any) -> list[Any]:
        return self.branches[min(max(int(index), 0), len(self.branches) - 1)](registers, operands)


def release(_: Any) -> None:
    """A step that frees a large value's register."""


class Routine(NamedTuple):
    """It pickles, unless a primitive had no rule. Any number of threads may run it at once."""

    constants: Registers
    main: Block
    largest: int  # of its values, in bytes

    def __call__(self, arguments: Sequence[Any], checkpoint: Callable[[], None] = lambda: None) -> list[Any]:
        """`checkpoint` is called at each turn of a loop, and may raise."""
        registers = self.constants.copy()
        registers[REGISTERS], registers[CHECKPOINT] = registers, checkpoint
        try:
            with np.errstate(all="ignore"):
                return self.main(registers, arguments)
        finally:
            registers.clear()
