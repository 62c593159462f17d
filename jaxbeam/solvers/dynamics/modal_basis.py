"""Modal superposition with a static correction: u = Σ gⱼ sⱼ + Φ d, where the sⱼ are the loads' static responses.

A small frame has all the modes of its elements. A large one has those of a Krylov subspace, which starts from the
static responses. A derivative needs the lowest modes whether the loads excite them or not, so it may start from a few
arbitrary ones too.

No eigenvector is differentiated. The basis is held still, and its projected matrices change instead, so that a repeated
frequency is nothing special.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbeam.assembly.ritz.forced import Damping, ForcedSystem
from jaxbeam.assembly.ritz.matrix import FrameMatrix
from jaxbeam.assembly.ritz.static_solver import StaticSolver
from jaxbeam.assembly.ritz.superposition import Superposition, superposition
from jaxbeam.model.frame import Layout
from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import divide, variation
from jaxbeam.numerics.implicit import known_value
from jaxbeam.numerics.lanczos import RitzModes, all_modes, lanczos_modes
from jaxbeam.numerics.lobpcg import Block
from jaxbeam.numerics.oscillators import Oscillators

Square = Float[Array, "mode mode"]

_COMPLETE = 200  # unknowns
_CARRYING_ROUNDS = 3
_SHALLOWEST = 6  # blocks of a Krylov subspace


class BasisSize(NamedTuple):
    """That of a Krylov subspace."""

    modes: int
    arbitrary: int  # starting vectors: it has every low mode that is repeated no more often


def is_complete(system: ForcedSystem, size: int) -> bool:
    return int(system.stiffness.free.sum()) <= max(_COMPLETE, 2 * size)


def modal_basis(
    system: ForcedSystem, solver: StaticSolver, starts: Block, size: BasisSize, *, follows: bool
) -> RitzModes:
    """About so many modes, of the tangent stiffness; or of the elastic one, if a load `follows`."""
    fixed, free = lax.stop_gradient(system), system.stiffness.free
    metric = fixed.stiffness if follows else fixed.tangent
    mass, stiffness = (functools.partial(_product, matrix) for matrix in (fixed.mass, metric))
    if is_complete(system, size.modes):
        return all_modes(mass, stiffness, free)

    count = max(size.arbitrary, starts.shape[1] == 0)
    arbitrary = np.random.default_rng(0).normal(size=(len(free), count + _damper_count(system.frame.layout)))
    arbitrary = jnp.asarray(free[:, None] * arbitrary)
    forces = [mass(arbitrary[:, :count])] if count else []
    forces += [] if fixed.dampers is None else [_product(fixed.dampers, arbitrary[:, count:])]
    starts = free[:, None] * lax.stop_gradient(starts)
    starts = jnp.hstack([starts, solver.factored.solve(jnp.hstack(forces))]) if forces else starts
    depth = max(_SHALLOWEST, -(-size.modes // starts.shape[1]))
    modes = lanczos_modes(mass, stiffness, solver.factored.solve, starts, depth)
    return modes._replace(vectors=known_value(functools.partial(_carried, follows), modes.vectors, (modes, system)))


def _damper_count(layout: Layout) -> int:
    return sum(sum(column.given) for column in layout.columns if column.name.startswith("dampers."))


def _product(matrix: FrameMatrix, block: Block) -> Block:
    return matrix.free[:, None] * (matrix @ block)


def _carried(follows: bool, given: tuple[RitzModes, ForcedSystem]) -> Block:
    """The vectors, of which the lowest quarter follow a change of the frame, by inverse iteration.

    The others are hardly modes, and what lies beyond the subspace may resonate with them.
    """
    (values, vectors, _), system = lax.stop_gradient(given[0]), given[1]
    fixed, (lowest, others) = lax.stop_gradient(system), jnp.split(vectors, [len(values) // 4], axis=1)
    solver, weighted = fixed.solver(follows=follows), _product(fixed.stiffness if follows else fixed.tangent, lowest)

    def iterated(_: int, moved: Block) -> Block:
        resisted = _product(system.tangent, moved)
        unbalanced = _product(system.mass, moved) * divide(1.0, values[: lowest.shape[1]]) - resisted
        change = solver.solve(variation(unbalanced - resisted @ variation(lowest.T @ unbalanced)))[0]
        return moved + change - lowest @ (weighted.T @ change)

    return jnp.hstack([lax.fori_loop(0, _CARRYING_ROUNDS, iterated, lowest), others])


class Projection(NamedTuple):
    """The matrices in a basis. The viscous one is the damping that does not go with the mass."""

    tangent: Square
    mass: Square
    viscous: Square

    @classmethod
    def of(cls, system: ForcedSystem, modes: RitzModes, damping: Damping, *, follows: bool) -> "Projection":
        def projected(matrix: FrameMatrix | None) -> Square:
            return jnp.zeros_like(unit) if matrix is None else modes.vectors.T @ (matrix @ modes.vectors)

        unit = jnp.eye(len(modes.values))
        tangent = unit + variation(projected(system.stiffness if follows else system.tangent))
        tangent += projected(system.geometric) if follows else 0.0
        mass = jnp.diag(modes.values) + variation(projected(system.mass))
        return cls(tangent, mass, projected(system.viscous(damping)))


class ModalSystem(NamedTuple):
    """M q̈ + C q̇ + q = `statics` g, after a product with the flexibility."""

    oscillators: Oscillators
    statics: Float[Array, "column mode"]


def is_classical(system: ForcedSystem, damping: Damping, *, follows: bool) -> bool:
    """Whether the modes are uncoupled."""
    return not follows and system.dampers is None and (damping.stiffness is None or system.geometric is None)


def modal_system(system: ForcedSystem, modes: RitzModes, damping: Damping, *, follows: bool) -> ModalSystem:
    coupled, given = functools.partial(_coupled, follows), (system, modes, damping)
    if not is_classical(system, damping, follows=follows):
        return coupled(given)
    stiffness, mass, ratio = damping.coefficients
    diagonal = stiffness + mass * modes.values + 2 * ratio * jnp.sqrt(modes.values)
    uncoupled = ModalSystem(Oscillators(jnp.diag(modes.values), jnp.diag(diagonal)), system.forces.T @ modes.vectors)
    return known_value(coupled, uncoupled, given)


def _coupled(follows: bool, given: tuple[ForcedSystem, RitzModes, Damping]) -> ModalSystem:
    system, modes, damping = given
    tangent, mass, viscous = Projection.of(system, modes, damping, follows=follows)
    viscous += 0.0 if damping.mass is None else damping.mass * mass
    if damping.ratio is not None:
        elastic = tangent - modes.vectors.T @ (system.geometric @ modes.vectors) if follows else tangent  # pyright: ignore[reportOptionalOperand]
        viscous += 2 * damping.ratio * _geometric_mean(elastic, mass, lax.stop_gradient(modes.values))
    solved = lapack.lu(tangent).solve(jnp.hstack([mass, viscous, modes.vectors.T @ system.forces]))
    mass, viscous, statics = jnp.split(solved, [len(mass), 2 * len(mass)], axis=1)
    return ModalSystem(Oscillators(mass, viscous), statics.T)


def _geometric_mean(stiffness: Square, mass: Square, values: Float[Array, " mode"]) -> Square:
    """C with C K⁻¹ C = M, which damps every mode alike. Each of Newton's steps gives it one more derivative."""
    roots, change = jnp.sqrt(values), variation(stiffness)
    flexibility, mean = jnp.eye(len(roots)) - change + change @ change, jnp.diag(roots)
    for _ in range(2):
        mean += variation(mass - mean @ flexibility @ mean) * divide(1.0, roots[:, None] + roots)
    return mean


def modal_states(
    system: ForcedSystem, statics: Block, vectors: Block, projection: Projection, damping: Damping
) -> tuple[Superposition, Superposition, Superposition]:
    """The states of a unit of each load factor, of each d, and of each modal velocity.

    The modal equations give the inertia, which the supports next to any mass feel.
    """
    cases, has_mass = len(system.spread.couples), lax.stop_gradient(jnp.diagonal(projection.mass)) > 0
    mass = jnp.where(has_mass[:, None] & has_mass, projection.mass, jnp.eye(len(has_mass)))
    inertia = lapack.cholesky(mass).solve(has_mass[:, None] * (system.mass @ vectors).T).T
    viscous, unloaded = system.viscous(damping), jnp.zeros((vectors.shape[1], cases))
    resisted = (0.0 if viscous is None else viscous @ vectors) - inertia @ projection.viscous
    internal = (0.0 if damping.stiffness is None else damping.stiffness) * vectors
    return (
        superposition(
            system, statics, statics, system.tangent @ statics - system.forces, jnp.eye(statics.shape[1], cases)
        ),
        superposition(system, vectors, vectors, system.tangent @ vectors - inertia @ projection.tangent, unloaded),
        superposition(system, 0 * vectors, internal, resisted, unloaded),
    )


def stands(solver: StaticSolver, *, follows: bool) -> Bool[Array, ""] | Any:
    """Whether the frame is below its buckling load. Under follower loads only the motion can tell."""
    return jnp.array(True) if follows else solver.factored.definite
