"""Buckling and vibration of exact beam-columns, by the Wittrick-Williams algorithm.

The eigenvalue is the load factor, or ω², at which a perturbation of the frame needs no load; the prestress is that of
linear theory. The sign count at a trial value is the number of eigenvalues below it, so bisection misses none, be it
repeated or inside a member. Every trial also solves for an arbitrary load: next to an eigenvalue, the response is its
mode.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.balance import require_accuracy, require_reliable_pivots
from jaxbeam.assembly.dofs import dof_map
from jaxbeam.assembly.shooting.beam_column import (
    BeamColumnLinearisation,
    beam_of,
    linear_structure,
    linearise_beam_columns,
    refined_mesh,
    with_theory,
)
from jaxbeam.assembly.shooting.fields import ShootingFields
from jaxbeam.assembly.shooting.mesh import Mesh
from jaxbeam.assembly.shooting.residual import Unknowns, gaps, joint_residual, residual
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.assembly.shooting.tangent_transfer import rod_jacobian
from jaxbeam.elements.beam_column.error_estimate import TOLERANCE, load_height_force
from jaxbeam.elements.beam_column.member import Theory
from jaxbeam.model.frame import Frame, load_cases, member_masses, members_at_once, nodal_masses
from jaxbeam.numerics.arrays import Counts, Lanes, Mask, leading, tree_take, tree_where
from jaxbeam.numerics.implicit import LinearOperator, implicit_eigenpair
from jaxbeam.numerics.loops import Index
from jaxbeam.results.modes import Buckling, Modal, Vibration, shared_by_repeats
from jaxbeam.results.state import Shape
from jaxbeam.results.status import RUNNING, Status, first_termination, nan_if_failed, set_running
from jaxbeam.runtime.adjoints import implicit_root_in_lanes
from jaxbeam.runtime.batching import in_chunks
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.beam_column_newton import StaticSolution, solve_static, unloaded_solution

# A solve that stands in for the singular one is made this far below the eigenvalue.
_SHIFT = 1e-6

_REMESH = RUNNING - 1
# Where a mode of the frame is also one of a clamped member, counts much closer than this are rounding.
_WIDTH = 4e-9
_GROWTH = 3.7  # uneven, so that no trial lands on a round eigenvalue
_FARTHEST = 1e24  # times the first guess
_MOST_TRIALS = 400

# Eigenvalues this close are one, repeated.
_REPEATED = 1e-10
# By how much the work of a mode's residual may move its eigenvalue. The error that remains is about the square of this.
_RESIDUAL = 1e-3
_NO_THRUST = 1e-9  # a compression that is rounding, over the greatest force
_ROUNDING = 1e-14  # likewise, over EA/L times the displacements


class Masses(NamedTuple):
    members: Float[Array, "member *lanes"]  # per length
    nodes: Float[Array, "dof node *lanes"]


class Eigenproblem(eqx.Module):
    structure: Structure
    masses: Masses | None  # None for buckling

    @property
    def load_cases(self) -> Float[Array, "case 2"]:
        """The weights of the constant loads and of the others, in each prestress that is needed."""
        if self.masses is not None:
            return jnp.array([[1.0, 1.0]])
        return jnp.asarray(load_cases(self.structure.layout))


class Prestressed(NamedTuple):
    problem: Eigenproblem
    cases: Unknowns  # on a first axis
    mesh: Mesh

    def at(self, value: Lanes) -> tuple[Structure, Unknowns]:
        """The structure as a perturbation feels it, and the prestress."""
        structure, masses, one = self.problem.structure, self.problem.masses, jnp.ones_like(value)
        if masses is None:
            structure, inertia, springs = structure.scaled(1.0, value), None, structure.joints.springs
            prestress = jax.tree.map(lambda a: a[:-1].sum(axis=0) + value * a[-1], self.cases)
        else:
            inertia, prestress = value * masses.members, tree_take(self.cases, 0)
            springs = -value * masses.nodes
            springs = springs if structure.joints.springs is None else springs + structure.joints.springs
        if structure.joints.has_arms:
            pulls = structure.joints.geometric_stiffness(structure.layout, prestress.free, prestress.end_forces)
            springs = jnp.stack([0 * pulls, 0 * pulls, pulls]) + (0.0 if springs is None else springs)
        joints = structure.joints._replace(springs=springs, settle=None, loads=None, follower=None)
        structure = Structure(structure.layout, structure.beam, joints)
        return with_theory(structure, Theory(0 * one, one, inertia=inertia)), prestress

    def linearise(self, value: Lanes, *, reverse_mode: bool) -> BeamColumnLinearisation:
        return linearise_beam_columns(*self.at(value), self.mesh, reverse_mode=reverse_mode)


def with_prestress(prestress: Unknowns, mode: Unknowns) -> tuple[Array, Array]:
    """The starts and the ends of both, as the two columns of a state."""
    return jnp.stack([prestress.starts, mode.starts], axis=2), jnp.stack([prestress.end, mode.end], axis=1)


def mode_residual(value: Lanes, mode: Unknowns, parameters: Prestressed) -> Unknowns:
    structure, prestress = parameters.at(value)
    missed = gaps(structure.beam, parameters.mesh, *with_prestress(prestress, mode))
    return Unknowns(missed[:, :, 1], *joint_residual(structure, mode))


def virtual_work(mode: Unknowns, residual: Unknowns, parameters: Prestressed) -> Array:
    """A residual's work on a mode. Forces are unknowns, so no term is a difference of large axial stiffnesses."""
    return sum(map(jnp.vdot, mode.dual(parameters.mesh.intervals), residual), jnp.zeros(()))


def shifted_jacobian(value: Lanes, parameters: Prestressed) -> LinearOperator:
    both = jax.vmap(lambda v: parameters.linearise(v, reverse_mode=True).tangent)(value * jnp.array([1, 1 - _SHIFT]))
    return LinearOperator(tree_take(both, 0).matvec, tree_take(both, 1).solve)


class CountedMode(NamedTuple):
    value: Float[Array, "*design"]  # to `_WIDTH`
    mode: Unknowns
    cases: Unknowns  # the prestress
    mesh: Mesh
    status: Int[Array, "*design"]
    needed: Float[Array, "member *design"]  # intervals


class _CountBracket(NamedTuple):
    low: Lanes  # negative until zero has been tried
    high: Lanes
    guess: Lanes
    trials: Counts


CountTask = tuple[Eigenproblem, Counts, Counts]  # with the status so far, and which eigenvalue, from 1


def initial_mode(task: CountTask, capacity: int) -> CountedMode:
    problem, status, _ = task
    start = unloaded_solution(problem.structure, status, capacity)
    cases = jax.tree.map(lambda a: jnp.zeros((len(problem.load_cases), *a.shape)), start.unknowns)
    return CountedMode(jnp.zeros(status.shape), start.unknowns, cases, start.mesh, status, start.needed)


def find_mode(task: CountTask, _spare: Index, capacity: int) -> tuple[CountedMode, Mask]:
    problem, status, number = task
    load = _arbitrary_load(problem.structure, number, capacity)

    def on_mesh(state: tuple[CountedMode, _CountBracket]) -> tuple[CountedMode, _CountBracket]:
        """Find the prestress on the present mesh, and count until that mesh is too coarse."""
        pair, bracket = state
        goes = pair.status == _REMESH
        start = unloaded_solution(problem.structure, jnp.where(goes, Status.OK, pair.status), capacity)
        solve = functools.partial(solve_static, start=start._replace(mesh=pair.mesh), second_order=False)
        prestress = lax.map(lambda weights: solve(problem.structure.scaled(*weights)), problem.load_cases)
        status, mesh = prestress.status.max(axis=0), pair.mesh._replace(segments=prestress.mesh.segments.max(axis=0))
        guess = jnp.where(bracket.low < 0, _first_guess(problem, prestress), bracket.guess)
        status = set_running(status)
        pair = tree_where(goes, pair._replace(cases=prestress.unknowns, mesh=mesh, status=status), pair)
        return lax.while_loop(lambda s: jnp.any(s[0].status == RUNNING), count, (pair, bracket._replace(guess=guess)))

    def count(state: tuple[CountedMode, _CountBracket]) -> tuple[CountedMode, _CountBracket]:
        pair, (low, high, guess, trials) = state
        goes, mesh = pair.status == RUNNING, pair.mesh.where(pair.status == RUNNING, segments=0)
        inside = jnp.where(low > 0, (low + high) / 2, high / _GROWTH)
        value = jnp.where(low < 0, 0.0, jnp.where(high < jnp.inf, inside, jnp.where(low > 0, low * _GROWTH, guess)))
        tangent, _, estimate = Prestressed(problem, pair.cases, mesh).linearise(value, reverse_mode=False)
        mode, sign_count = tangent.correction(load)

        finer, needed = refined_mesh(tangent.structure, estimate, mesh, capacity)
        coarse = (finer.intervals > mesh.intervals).any(axis=0)
        counts = goes & (needed <= mesh.intervals).all(axis=0) & (estimate.error <= 2 * TOLERANCE).all(axis=0)
        above = sign_count >= number
        ends = jnp.where(counts & ~above, value, low), jnp.where(counts & above, value, high)
        bracket = _CountBracket(*ends, guess, trials + goes)
        terminations = [
            ((needed > finer.intervals).any(axis=0), Status.UNRESOLVED),
            (coarse, _REMESH),
            (counts & (low < 0) & (sign_count > 0), Status.BUCKLED),
            (bracket.high - bracket.low <= _WIDTH * bracket.low, Status.OK),
            (counts & ((guess == jnp.inf) | (bracket.low > _FARTHEST * guess)), Status.NO_MODES),
            (trials >= _MOST_TRIALS, Status.NO_CONVERGENCE),
        ]
        status = first_termination(pair.status, terminations)
        # A trial that lands on the eigenvalue itself has no finite response; the one before it is near enough.
        finite = jnp.isfinite(mode.end).all(axis=(0, 1))
        trial = CountedMode(value, tree_where(finite, mode, pair.mode), pair.cases, finer, status, needed)
        following = tree_where(goes, trial._replace(cases=None), pair._replace(cases=None))
        return following._replace(cases=pair.cases), bracket

    zero = jnp.zeros(status.shape)
    pair = initial_mode(task, capacity)._replace(status=jnp.where(status == Status.OK, _REMESH, status))
    bracket = _CountBracket(zero - 1, zero + jnp.inf, zero, jnp.zeros_like(status))
    pair, _ = lax.while_loop(lambda s: jnp.any(s[0].status == _REMESH), on_mesh, (pair, bracket))
    return pair, zero > 0


def _first_guess(problem: Eigenproblem, prestress: StaticSolution) -> Lanes:
    """About the lowest eigenvalue of the weakest member, or infinity if there can be none."""
    structure, masses = problem.structure, problem.masses
    beam = beam_of(structure)
    if masses is not None:
        at_ends = masses.nodes[:, dof_map(structure.layout).ends.T]
        if structure.layout.links:
            at_ends += masses.nodes[:, structure.layout.link_nodes.ravel()].max(axis=1)[:, None, None]
        mass = masses.members * beam.length + (at_ends[:2].max(axis=0) + at_ends[2] / beam.length**2).sum(axis=0)
        return 2.3 / (mass * beam.length**3 / beam.section.EI).max(axis=0)
    # The axial force of a beam that carries its load across is rounding, and must not buckle it.
    end = prestress.unknowns.end[-1]
    forces = abs(prestress.unknowns.starts[-1, 0, 3:]) + abs(end[3:])
    rounding = _NO_THRUST * (forces[0] + forces[1] + forces[2] / beam.length.max(axis=0)).max(axis=0)
    rounding += _ROUNDING * (beam.section.EA * (abs(end[0]) + abs(end[1])) / beam.length).max(axis=0)
    compression = prestress.compression[-1] + load_height_force(beam.scaled(0.0, 1.0))
    if structure.joints.has_arms:
        last = tree_take(prestress.unknowns, -1)
        compression -= (
            structure.joints.geometric_stiffness(structure.layout, last.free, last.end_forces).min(axis=0, initial=0.0)
            / beam.length
        )
    return 2.3 / (jnp.where(compression > rounding, compression, 0.0) * beam.length**2 / beam.section.EI).max(axis=0)


def _arbitrary_load(structure: Structure, number: Counts, capacity: int) -> Unknowns:
    """Forces and couples on every station, different for each mode, so that a repeated eigenvalue gets several."""
    beam, shape = structure.beam, Unknowns.zero(structure, capacity)
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (capacity + 1, 3, len(beam.length)))
    force = (beam.section.EI / beam.length**2).min(axis=0) + 0 * beam.length
    loads = jnp.stack([force, force, force * beam.length]) * jnp.sin(leading(phases, shape.starts) * number)
    # An interval's gap loads its end, so the members' starts are loaded through the joints.
    at_nodes = jnp.zeros((3, len(structure.layout.nodes), len(number)))
    joints = dof_map(structure.layout).gather(jnp.concatenate([loads[0], 0 * loads[0]]), at_nodes)
    return Unknowns(jnp.concatenate([0 * loads[1:], loads[1:]], axis=1), shape.end, joints)


@compiled_in_chunks(members_at_once(1024))
def exact_modes(
    frame: Frame, status: Int[Array, ""], *, vibrates: bool, modes: int, capacity: int
) -> tuple[Modal, tuple[Int[Array, " mode"], Float[Array, " member"]]]:
    masses = Masses(member_masses(frame), nodal_masses(frame)) if vibrates else None
    problem = Eigenproblem(linear_structure(frame), masses)
    search = functools.partial(find_mode, capacity=capacity)
    initial = functools.partial(initial_mode, capacity=capacity)
    find = in_chunks(search, initial, len(frame.layout.members))
    pairs = jax.vmap(lambda number: find(lax.stop_gradient((problem, status, number))))(jnp.arange(1, modes + 1))

    status = pairs.status[jnp.argmax(pairs.status != Status.OK)]
    meshes = pairs.mesh.where(status == Status.OK)
    values, vectors, repeats = _polished(lax.stop_gradient(problem), pairs._replace(mesh=meshes))
    is_accurate = jnp.all(abs(values - pairs.value) <= _RESIDUAL * pairs.value)
    status = require_accuracy(require_reliable_pivots(frame, status, Status.BUCKLED, Status.NO_MODES), is_accurate)

    def finish(value: Array, vector: Unknowns, cases: Unknowns, mesh: Mesh) -> tuple[Array, Shape]:
        def prestress(root: Unknowns, weights: Array) -> Unknowns:
            loaded = problem.structure.scaled(*weights), mesh
            return implicit_root_in_lanes(residual, rod_jacobian, len(frame.layout.members), root, loaded)

        parameters = Prestressed(problem, jax.vmap(prestress)(cases, problem.load_cases), mesh)
        value, mode = implicit_eigenpair(mode_residual, virtual_work, shifted_jacobian, (value, vector), parameters)
        structure, base = parameters.at(value)
        at_nodes = structure.joints.to_global(structure.joints.displacements(frame.layout, mode.free)[1])
        return value, Shape(status, frame, at_nodes, ShootingFields(structure.beam, *with_prestress(base, mode), mesh))

    values, shapes = jax.vmap(finish)(values, vectors, pairs.cases, meshes)
    values = nan_if_failed(status) * shared_by_repeats(values, repeats)
    result = Vibration(status, shapes, jnp.sqrt(values)) if vibrates else Buckling(status, shapes, values)
    return result, (pairs.status, pairs.needed.max(axis=0))


def _polished(
    problem: Eigenproblem, pairs: CountedMode
) -> tuple[Float[Array, " mode"], Unknowns, Bool[Array, "mode mode"]]:
    """Take the values to rounding by Rayleigh's quotient, and make the modes of a repeated one orthogonal.

    Also returns which values repeat which.
    """

    def polish(pair: CountedMode) -> tuple[Array, Unknowns]:
        parameters = Prestressed(problem, pair.cases, pair.mesh)
        missed, slope = jax.jvp(lambda at: mode_residual(at, pair.mode, parameters), (pair.value,), (jnp.ones(()),))
        change = -virtual_work(pair.mode, missed, parameters) / virtual_work(pair.mode, slope, parameters)
        return pair.value + change, slope

    values, slopes = jax.vmap(polish)(pairs)
    same_mesh = (pairs.mesh.intervals[:, None] == pairs.mesh.intervals).all(axis=2)
    repeats = (abs(values[:, None] - values) <= _REPEATED * values) & same_mesh | jnp.eye(len(values), dtype=bool)

    def orthogonalise(i: int, state: tuple[Unknowns, Unknowns]) -> tuple[Unknowns, Unknowns]:
        """Take mode i out of the later modes of its value."""
        parameters = Prestressed(problem, pairs.cases, tree_take(pairs.mesh, i))
        mode = tree_take(state[0], i)
        overlaps = jax.vmap(lambda slope: virtual_work(mode, slope, parameters))(state[1])
        weights = jnp.where(repeats[i] & (jnp.arange(len(values)) > i), overlaps / overlaps[i], 0.0)
        return jax.tree.map(lambda a: a - leading(weights, a) * a[i], state)

    modes, _ = lax.fori_loop(0, len(values) - 1, orthogonalise, (pairs.mode, slopes))
    return values, modes, repeats
