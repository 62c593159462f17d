"""The modes of a plane frame of exact beam-columns, from the count's eigenpairs, with their derivatives."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.balance import doubting, refusing
from jaxbeam.analyses.elastic import counting
from jaxbeam.analyses.elastic.eigenproblem import Masses, Prestressed, Problem, apply, near, with_prestress, work
from jaxbeam.analyses.elastic.linearising import jacobian, linear_structure
from jaxbeam.analyses.modes import Buckling, Modal, Vibration, shared_by_repeats
from jaxbeam.analyses.shooting.equations import Mesh, Unknowns, residual
from jaxbeam.analyses.shooting.fields import Fields
from jaxbeam.analyses.state import Shape
from jaxbeam.analyses.status import Status, poison
from jaxbeam.model.packing import Frame
from jaxbeam.numerics.arrays import leading
from jaxbeam.numerics.implicit import implicit_eigenpair, implicit_root
from jaxbeam.runtime.batching import in_chunks
from jaxbeam.runtime.compiling import compiled

# Eigenvalues this close are one, repeated.
_REPEATED = 1e-10
# By how much the work of a mode's residual may move its eigenvalue. The error that remains is about the square of this.
_RESIDUAL = 1e-3


@compiled
def exact_modes(
    frame: Frame, status: Int[Array, ""], *, vibrates: bool, modes: int, room: int
) -> tuple[Modal, tuple[Int[Array, " mode"], Float[Array, " member"]]]:
    masses = Masses(frame.members["density"] * frame.members["A"], frame.nodes["mass"]) if vibrates else None
    problem = Problem(linear_structure(frame), masses)
    search, blank = functools.partial(counting.search, room=room), functools.partial(counting.blank, room=room)
    find = in_chunks(search, blank, len(frame.layout.members))
    pairs = jax.vmap(lambda number: find(lax.stop_gradient((problem, status, number))))(jnp.arange(1, modes + 1))

    status = pairs.status[jnp.argmax(pairs.status != Status.OK)]
    meshes = pairs.mesh.where(status == Status.OK)
    values, vectors, repeats = _polished(lax.stop_gradient(problem), pairs._replace(mesh=meshes))
    sound = jnp.all(abs(values - pairs.value) <= _RESIDUAL * pairs.value)
    status = refusing(doubting(frame, status, Status.BUCKLED, Status.NO_MODES), sound)

    def finish(value: Array, vector: Unknowns, cases: Unknowns, mesh: Mesh) -> tuple[Array, Shape]:
        def prestress(root: Unknowns, weights: Array) -> Unknowns:
            return implicit_root(residual, jacobian, root, (problem.structure.scaled(*weights), mesh))

        parameters = Prestressed(problem, jax.vmap(prestress)(cases, problem.load_cases), mesh)
        value, mode = implicit_eigenpair(apply, work, near, (value, vector), parameters)
        structure, base = parameters.at(value)
        at_nodes = structure.joints.to_global(structure.joints.displacements(frame.layout, mode.free)[1])
        return value, Shape(status, frame, at_nodes, Fields(structure.beam, *with_prestress(base, mode), mesh))

    values, shapes = jax.vmap(finish)(values, vectors, pairs.cases, meshes)
    values = poison(status) * shared_by_repeats(values, repeats)
    result = Vibration(status, shapes, jnp.sqrt(values)) if vibrates else Buckling(status, shapes, values)
    return result, (pairs.status, pairs.needed.max(axis=0))


def _polished(
    problem: Problem, pairs: counting.Eigenpair
) -> tuple[Float[Array, " mode"], Unknowns, Bool[Array, "mode mode"]]:
    """Take the values to rounding by Rayleigh's quotient, and make the modes of a repeated one orthogonal.

    Also returns which values repeat which.
    """

    def polish(pair: counting.Eigenpair) -> tuple[Array, Unknowns]:
        parameters = Prestressed(problem, pair.cases, pair.mesh)
        missed, slope = jax.jvp(lambda value: apply(value, pair.mode, parameters), (pair.value,), (jnp.ones(()),))
        return pair.value - work(pair.mode, missed, parameters) / work(pair.mode, slope, parameters), slope

    values, slopes = jax.vmap(polish)(pairs)
    same_mesh = (pairs.mesh.intervals[:, None] == pairs.mesh.intervals).all(axis=2)
    repeats = (abs(values[:, None] - values) <= _REPEATED * values) & same_mesh | jnp.eye(len(values), dtype=bool)

    def orthogonalise(i: int, state: tuple[Unknowns, Unknowns]) -> tuple[Unknowns, Unknowns]:
        """Take mode i out of the later modes of its value."""
        parameters = Prestressed(problem, pairs.cases, jax.tree.map(lambda a: a[i], pairs.mesh))
        mode = jax.tree.map(lambda a: a[i], state[0])
        overlaps = jax.vmap(lambda slope: work(mode, slope, parameters))(state[1])
        shares = jnp.where(repeats[i] & (jnp.arange(len(values)) > i), overlaps / overlaps[i], 0.0)
        return jax.tree.map(lambda a: a - leading(shares, a) * a[i], state)

    modes, _ = lax.fori_loop(0, len(values) - 1, orthogonalise, (pairs.mode, slopes))
    return values, modes, repeats
