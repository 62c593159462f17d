"""Solves with a frame's matrix, refined once and with all derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbeam.assembly.ritz.matrix import FrameMatrix
from jaxbeam.numerics.banded import Factorisation
from jaxbeam.numerics.lobpcg import Block

# The displacements, and what their rounding takes from `FrameMatrix.relative`.
Solution = tuple[Block, Float[Array, "member dof column"]]


class StaticSolver(NamedTuple):
    solve: Callable[[Block], Solution]
    factored: Factorisation  # which has no derivatives


def static_solver(
    stiffness: FrameMatrix, scale: Float[Array, "member bubble"], *, definite: bool = True, symmetric: bool = True
) -> StaticSolver:
    free, constant = stiffness.free[:, None], lax.stop_gradient(stiffness)
    factored = constant.factorise(scale, definite=definite)

    def matvec(block: Block) -> Block:
        return free * (stiffness @ (free * block))

    def with_refinement(matrix: FrameMatrix, factored: Factorisation, right: Block) -> Solution:
        def refined(_: int, parts: tuple[Block, Block]) -> tuple[Block, Block]:
            x = parts[0] + parts[1]
            return x, factored.solve(right - free * matrix.careful_product(x))

        x, correction = lax.fori_loop(0, 2, refined, (jnp.zeros_like(right),) * 2)
        total = x + correction
        return total, matrix.relative(x) - matrix.relative(total) + matrix.relative(correction)

    def forwards(_: Any, right: Block) -> Solution:
        return with_refinement(constant, factored, right)

    def backwards(_: Any, right: Block) -> Solution:
        return with_refinement(constant.T, constant.T.factorise(scale), right)

    def solve(forces: Block) -> Solution:
        transposed = None if symmetric else backwards
        return lax.custom_linear_solve(matvec, free * forces, forwards, transposed, symmetric, has_aux=True)

    return StaticSolver(solve, factored)
