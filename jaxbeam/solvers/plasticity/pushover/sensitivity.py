"""Derivatives of a pushover that respect its history.

The steps are gone through again. Each point is a root of its step's equations, in the plastic deformation that the
steps before have left, and with one more: the margin of its event is zero, or else what the goal names is held.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxbeam.assembly.shooting.mesh import Mesh
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.numerics.arrays import Counts, Mask, Tree, divide, tree_take, tree_where, variation
from jaxbeam.numerics.forward_mode import along_one_direction
from jaxbeam.numerics.implicit import Jacobian, implicit_root, known_value
from jaxbeam.numerics.loops import Index, bounded_scan
from jaxbeam.solvers.arc_length.metric import PathPoint
from jaxbeam.solvers.arc_length.record import Goal, PathEntry
from jaxbeam.solvers.arc_length.sensitivity import BorderedJacobian
from jaxbeam.solvers.plasticity.pushover.equations import Conditions, HingedFrame
from jaxbeam.solvers.plasticity.pushover.hinges import SAME, BySlot, Hinges, placed, stepped, with_inheritance
from jaxbeam.solvers.plasticity.pushover.sites import SQUASHED, Sites
from jaxbeam.solvers.plasticity.pushover.strength import Strength
from jaxbeam.solvers.plasticity.pushover.tangent import linearise_hinged

_MOVES = 1e-7  # of the goal: a step that comes no nearer to it holds the load instead


class StepEquations(NamedTuple):
    """`PathEquations` for the hinges with which a step begins."""

    structure: Structure
    mesh: Mesh
    strength: Strength
    hinges: Hinges
    preloading: Bool[Array, ""]
    forming: Bool[Array, "slot member"] | None = None

    @property
    def frame(self) -> HingedFrame:
        structure_at = functools.partial(self.structure.in_stage, self.preloading)
        return HingedFrame(structure_at, self.strength, self.hinges, self.mesh, self.forming)

    def residual(self, point: PathPoint) -> PathPoint:
        return self.frame.residual(point)[0]

    def change(self, point: PathPoint, direction: PathPoint) -> PathPoint:
        return jax.jvp(lambda point: self.frame.residual(point, along_one_direction)[0], (point,), (direction,))[1]

    def tangent(self, point: PathPoint) -> Jacobian:
        return linearise_hinged(self.frame, point, reverse_mode=True).tangent


class _Closure(NamedTuple):
    """The equation that fixes where a step ends. Its terms have weights, of which one is not zero."""

    equations: StepEquations
    goal: Goal
    on_margins: BySlot
    on_reduction: BySlot
    on_rotations: BySlot
    on_goal: Array
    on_load: Array
    shift: Array  # zero, with the derivative of what is aimed at

    def value_at(self, point: PathPoint, conditions: Conditions) -> Array:
        """It is linear, and so serves for a direction too."""
        at_slots = self.on_margins * conditions.margins + self.on_reduction * conditions.reduction
        value = (at_slots + self.on_rotations * point.variables.angles).sum() + self.on_load * point.factor
        return value + self.on_goal * self.goal.value_at(self.equations.structure, point)


def _residual(point: PathPoint, closure: _Closure) -> PathPoint:
    residual, conditions = closure.equations.frame.residual(point)
    return residual._replace(factor=closure.value_at(point, conditions) - closure.shift)


def _jacobian(point: PathPoint, closure: _Closure) -> BorderedJacobian:
    tangent, residuals, *_ = linearise_hinged(closure.equations.frame, point, reverse_mode=True)
    rise = jax.tree.map(jnp.zeros_like, point)._replace(factor=jnp.ones(()))
    column = PathPoint(residuals.case(1), jnp.zeros(()), tangent.conditions(tangent.sections(rise)).residual)
    return BorderedJacobian(
        tangent, column, lambda vector: closure.value_at(vector, tangent.conditions(tangent.sections(vector)))
    )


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
    (structure, strength), entries = history[:2], lax.stop_gradient(history.entries)

    def step(last: tuple[PathPoint, Hinges], index: Index, _: None) -> tuple[tuple, tuple]:
        # In a batch a design that has ended goes through its first entry again, where nothing is singular.
        exists = index < history.size
        entry, (before, hinges) = tree_take(entries, index * exists), tree_where(exists, last, first)
        assert entry.step is not None
        (recorded, event, _), preloading, has_moved, is_critical = entry.step
        forming = (recorded.sign != 0) & (hinges.sign == 0)
        hinges = _about_to_form(structure, strength, hinges, recorded, forming)
        equations = StepEquations(structure, entry.mesh, strength, hinges, preloading, forming)
        positions = jnp.where(forming[2:], lax.stop_gradient(hinges.edges), entry.point.variables.positions)
        point = entry.point._replace(internal=entry.point.variables._replace(positions=positions))
        closure = _closure(history, equations, Sites.spare(hinges).chosen(event), before, entry, index)
        root = implicit_root(_residual, _jacobian, point, closure)
        # Where the path has not moved, only the position of a hinge that forms is new.
        variables = hinges.variables._replace(positions=jnp.where(forming[2:], root.variables.positions, hinges.edges))
        standing = before._replace(factor=before.factor * (point.factor != 0), internal=variables)
        point = tree_where(has_moved, root, _varied(point, standing))

        after = tree_where(has_moved, stepped(structure.beam, hinges, point.variables), hinges)
        born = point.variables.positions
        after = after._replace(
            position=jnp.where(forming[2:], born[0], after.position), edges=jnp.where(forming[2:], born, after.edges)
        )
        after = with_inheritance(structure.layout, strength, after, forming)
        if strength.interaction is not None:
            after = after._replace(
                reduction=jnp.where(hinges.sign != 0, equations.frame.residual(point)[1].reduction, after.reduction)
            )
        following = tree_where(exists & ~is_critical, (point, _varied(recorded, after)), last)
        return following, (_varied(entry.point, tree_where(is_critical, entry.point, point)), following[1])

    assert entries.step is not None
    first = tree_take((entries.point, entries.step.history.hinges), 0)
    return bounded_scan(history.size, step, first, length=len(entries.sign_count), reverse_mode=True)[1]


def _about_to_form(structure: Structure, strength: Strength, hinges: Hinges, recorded: Hinges, forming: Mask) -> Hinges:
    """With the hinge that forms at the step's end in its place. One at a station follows that."""
    sign, xi, is_free = (
        (a * forming[2:]).sum(axis=-2) for a in (recorded.sign[2:], recorded.position, recorded.is_free)
    )
    stations = hinges.stations(structure.beam)
    is_there = abs(stations - xi) < SAME
    xi += divide((variation(stations) * is_there).sum(axis=0), is_there.sum(axis=0))
    hinges = placed(hinges, strength, sign, xi, is_free[0] > 0)[0]
    hinges = hinges._replace(sign=jnp.where(forming, recorded.sign, hinges.sign))
    return with_inheritance(structure.layout, strength, hinges, forming)


def _closure(
    history: History, equations: StepEquations, event: Sites, before: PathPoint, entry: PathEntry, index: Index
) -> _Closure:
    """Where a hinge unloads between events, or sets out to travel, no rate jumps: just where does not matter."""
    assert entry.step is not None and equations.forming is not None
    goal, hinges, recorded = history.goal, equations.hinges, entry.step.history.hinges
    moves = entry.step.has_moved & ~entry.step.is_critical
    yields, at_limit = event.yields.any(axis=(0, 1)) & moves, event.turns_too_far & moves
    on_margins = yields & equations.forming
    on_reduction = yields & ~on_margins.any() & (hinges.sign != 0) & (recorded.reduction < SQUASHED)
    is_regular = moves & ~(on_margins | on_reduction | at_limit).any()
    turn = lax.stop_gradient(entry.point.variables.angles - hinges.angle)
    arrives = history.has_arrived & (index == history.size - 1) & moves
    gone = goal.value_at(history.structure, entry.point) - goal.value_at(history.structure, before)
    is_level = is_regular & ~arrives & (index == history.peak) & (turn != 0).any()
    on_goal = is_regular & ~is_level & ~entry.step.preloading & (arrives | (abs(gone) > _MOVES * abs(goal.value)))
    on_load = ~moves | is_regular & ~is_level & ~on_goal
    shift, on_rotations = arrives * variation(goal.value), turn * is_level
    if (limit := history.strength.rotation_limit) is not None:
        way = at_limit * lax.stop_gradient(jnp.sign(entry.point.variables.angles + hinges.inherited))
        shift += variation(jnp.where(at_limit, limit - way * hinges.inherited, 0.0)).sum()
        on_rotations += way
    return _Closure(
        equations, goal, 1.0 * on_margins, 1.0 * on_reduction, on_rotations, 1.0 * on_goal, 1.0 * on_load, shift
    )


def _varied(recorded: Tree, again: Tree) -> Tree:
    """The recorded numbers, with the derivatives of those found again."""
    return jax.tree.map(lambda a, b: a + variation(b) if a.dtype == float else a, recorded, again)
