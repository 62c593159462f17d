"""Derivatives of a pushover that respect its history.

The steps are gone through again. Each point is a root of its step's equations, in the plastic deformation that the
steps before have left, and with one more: the margin of its event is zero, or else what the goal names is held.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbeam.assembly.shooting.mesh import Mesh
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.numerics.arrays import Counts, Tree, tree_take, tree_where, variation
from jaxbeam.numerics.implicit import Jacobian, implicit_root, known_value
from jaxbeam.numerics.loops import Index, bounded_scan
from jaxbeam.solvers.arc_length.metric import PathPoint
from jaxbeam.solvers.arc_length.record import Goal, PathEntry
from jaxbeam.solvers.arc_length.sensitivity import BorderedJacobian
from jaxbeam.solvers.plasticity.pushover.equations import HingedFrame, linearise_hinged
from jaxbeam.solvers.plasticity.pushover.hinges import BySlot, Hinges, stepped
from jaxbeam.solvers.plasticity.pushover.sites import Sites, survey, switched
from jaxbeam.solvers.plasticity.pushover.strength import Strength

_MOVES = 1e-7  # of the goal: a step that comes no nearer to it holds the load instead


class StepEquations(NamedTuple):
    """`PathEquations` for the hinges with which a step begins."""

    structure: Structure
    mesh: Mesh
    strength: Strength
    hinges: Hinges
    preloading: Bool[Array, ""]

    @property
    def frame(self) -> HingedFrame:
        structure_at = functools.partial(self.structure.in_stage, self.preloading)
        return HingedFrame(structure_at, self.strength, self.hinges, self.mesh)

    def residual(self, point: PathPoint) -> PathPoint:
        return self.frame.residual(point)

    def tangent(self, point: PathPoint) -> Jacobian:
        return linearise_hinged(self.frame, point, reverse_mode=True).tangent


class _Closure(NamedTuple):
    """The equation more. Its terms have weights, of which one is not zero."""

    equations: StepEquations
    goal: Goal
    on_margins: Float[Array, "site member"]
    on_rotations: BySlot
    on_goal: Array
    on_load: Array
    shift: Array  # zero, with the derivative of the goal

    def value_at(self, point: PathPoint) -> Array:
        assert point.internal is not None
        margins = survey(self.equations.frame, point, reverse_mode=True).margins.rows()
        value = (self.on_margins * margins).sum() + (self.on_rotations * point.internal.angles).sum()
        return value + self.on_goal * self.goal.value_at(self.equations.structure, point) + self.on_load * point.factor


def _residual(point: PathPoint, closure: _Closure) -> PathPoint:
    return closure.equations.residual(point)._replace(factor=closure.value_at(point) - closure.shift)


def _jacobian(point: PathPoint, closure: _Closure) -> BorderedJacobian:
    gradient = jax.grad(closure.value_at)(point)

    def row(vector: PathPoint) -> Array:
        return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, vector)), jnp.zeros(()))

    return BorderedJacobian.along_path(closure.equations, point, row)


class History(NamedTuple):
    """What derivatives are taken of, and what they are taken along."""

    structure: Structure
    strength: Strength
    goal: Goal
    entries: PathEntry
    size: Counts
    peak: Counts
    has_arrived: Bool[Array, ""]  # at the goal


def with_derivatives(history: History) -> PathEntry:
    """The entries. Those of critical points have the derivatives of their hinges only."""
    entries = history.entries
    assert entries.step is not None
    points, hinges = known_value(_retraced, (entries.point, entries.step.history.hinges), history)
    return entries._replace(
        point=points, step=entries.step._replace(history=entries.step.history._replace(hinges=hinges))
    )


def _retraced(history: History) -> tuple[PathPoint, Hinges]:
    structure, strength = history[:2]
    entries = lax.stop_gradient(history.entries)

    def step(last: tuple[PathPoint, Hinges], index: Index, entry: PathEntry) -> tuple[tuple, tuple]:
        assert entry.step is not None
        (before, hinges), (history_after, preloading, has_moved, is_critical) = last, entry.step
        equations = StepEquations(structure, entry.mesh, strength, hinges, preloading)
        exists = index < history.size
        entry = tree_where(exists, entry, tree_take(entries, 0))
        equations = tree_where(exists, equations, equations._replace(mesh=entry.mesh, hinges=first[1]))
        event = Sites.spare(hinges).chosen(jnp.where(exists, history_after.event, -1))
        closure = _closure(history, equations, event, before, entry, index)
        root = implicit_root(_residual, _jacobian, entry.point, closure)
        # The load factor starts again once the constant loads are on.
        standing = before._replace(factor=before.factor * (entry.point.factor != 0), internal=hinges.variables)
        point = tree_where(has_moved, root, _varied(entry.point, standing))
        assert point.internal is not None
        moved = tree_where(has_moved, stepped(structure.beam, equations.hinges, point.internal), equations.hinges)
        found = survey(equations.frame, point, reverse_mode=True)
        after = _varied(history_after.hinges, switched(structure.layout, strength, moved, found, event).hinges)
        following = tree_where(exists & ~is_critical, (point, after), last)
        return following, (tree_where(is_critical, entry.point, point), following[1])

    assert entries.step is not None
    first = tree_take((entries.point, entries.step.history.hinges), 0)
    return bounded_scan(history.size, step, first, entries, length=len(entries.sign_count), reverse_mode=True)[1]


def _closure(
    history: History, equations: StepEquations, event: Sites, before: PathPoint, entry: PathEntry, index: Index
) -> _Closure:
    """A hinge that unloads between events has no rate of rotation there, so it does not matter just where it does."""
    assert entry.step is not None
    assert entry.point.internal is not None
    goal, moves = history.goal, entry.step.has_moved & ~entry.step.is_critical
    on_margins = event._replace(unloads=event.unloads & False).rows() & moves
    is_regular = ~on_margins.any() & moves
    turn = lax.stop_gradient(entry.point.internal.angles - equations.hinges.angle)
    is_level = is_regular & (index == history.peak) & (turn != 0).any()
    arrives = history.has_arrived & (index == history.size - 1)
    gone = goal.value_at(history.structure, entry.point) - goal.value_at(history.structure, before)
    on_goal = arrives | is_regular & ~is_level & ~entry.step.preloading & (abs(gone) > _MOVES * abs(goal.value))
    is_level &= ~on_goal
    on_load = ~on_margins.any() & ~is_level & ~on_goal
    shift = arrives * variation(goal.value)
    return _Closure(equations, goal, 1.0 * on_margins, turn * is_level, 1.0 * on_goal, 1.0 * on_load, shift)


def _varied(recorded: Tree, again: Tree) -> Tree:
    """The recorded numbers, with the derivatives of those found again."""
    return jax.tree.map(lambda a, b: a + variation(b) if a.dtype == float else a, recorded, again)
