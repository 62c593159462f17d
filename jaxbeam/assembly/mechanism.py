"""Whether a plane or space frame is a mechanism, decided from its geometry and never from its stiffness.

Members that are joined rigidly form a rigid body. Hinges, supports and foundations constrain the bodies' velocities,
C v = 0, and the frame is a mechanism if that has a solution. Inverse iteration finds the v that comes nearest.

A *twist*, in which nothing moves from its place, is no mechanism unless something loads it: a torque or, for a member's
spin in any theory but the linear one, its inertia and its stresses.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.assembly.pins import check_pins, has_torque, traced_pins_hold
from jaxbeam.errors import ModelError
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, Layout, joint_springs, members_at_once, nodal_masses
from jaxbeam.model.geometry import support_axes
from jaxbeam.model.model import Model
from jaxbeam.model.packing import pack
from jaxbeam.model.support import DOFS
from jaxbeam.model.suspicions import explain
from jaxbeam.numerics.arrays import is_traced, namespace
from jaxbeam.numerics.banded import nearest_null
from jaxbeam.numerics.planar import Vector, arc_chord
from jaxbeam.runtime.compiling import compiled, compiled_in_chunks

_GROUND = -1
_GEOMETRY = ("x", "y", "z", "angle", "arc", "z_axis", "roll", "twist", "drawn", "offsets")
_ROUNDING = 1e-6  # of a velocity, over the greatest
_WELL_HELD = 1e-6  # the determinant of a body's constraints, over their size


class _Motion(NamedTuple):
    """One that strains nothing, if it `exists`. The turns are times their bodies' sizes."""

    exists: Bool[Array, ""]
    nodes: Float[Array, "node dof"]
    ends: Float[Array, " member"]  # the speed of the faster end
    spins: Float[Array, " member"]


def check_restrained(model: Model, frame: Frame, *, is_linear: bool = False) -> tuple[Any, Any]:
    """Raise a `ModelError` that names what can move or, if the numbers are traced, tell whether nothing can.

    Also tell whether it has a twist that nothing resists.
    """
    if is_traced(frame.numbers):
        frame = jax.lax.stop_gradient(frame)
        pins_hold = traced_pins_hold(frame)
        if _is_plainly_restrained(model, frame.layout):
            return pins_hold, False
        motion = _rigid_body_motion(_known_shape(model) or frame)
        return pins_hold & ~_is_mechanism(frame, motion, is_linear=is_linear), motion.exists
    check_pins(frame)
    if _is_plainly_restrained(model, frame.layout):
        return True, False
    shape = np.where(_is_geometry(frame.layout), frame.numbers, np.asarray(frame.numbers) > 0)
    known = _cached_motion(frame.layout, shape.tobytes())
    motion = known[0] if known else _rigid_body_motion(frame)
    if is_traced(motion.exists):
        return ~_is_mechanism(frame, motion, is_linear=is_linear), motion.exists
    known[:] = [motion := jax.device_get(motion)]
    if not motion.exists or not _moves_or_is_loaded(frame, motion, is_linear=is_linear):
        return True, motion.exists
    # A rotation is named only where nothing else moves.
    speeds = abs(motion.nodes) * np.where(np.arange(motion.nodes.shape[1]) < model.dimension, 1.0, _ROUNDING)
    node, dof = np.argwhere(speeds >= (1 - _ROUNDING) * speeds.max())[0]
    name, way = frame.names.nodes[node], DOFS[frame.layout.dimension][dof]
    raise ModelError(
        f'the structure is a mechanism: node "{name}" can move along {way} without straining any member. '
        + ("Add a support, or remove a release." if dof_map(frame.layout).own_rotations.any() else "Add a support.")
        + explain(model, name)
    )


def _moves_or_is_loaded(frame: Frame, motion: _Motion, *, is_linear: bool) -> Any:
    if frame.layout.dimension == 2:
        return motion.exists
    xp, loads = namespace(frame.numbers, motion.exists), frame.nodal_loads
    rounding = _ROUNDING * xp.maximum(abs(motion.nodes).max(), motion.ends.max())
    moves = xp.maximum(abs(motion.nodes[:, :3]).max(), motion.ends.max()) > rounding
    turns = xp.where(abs(motion.nodes[:, 3:]) > rounding, motion.nodes[:, 3:], 0.0)
    couples = xp.stack([loads[f"m{axis}"] for axis in "xyz"], axis=1)
    at = turns[geometry.owners(frame.layout.nodal_loads)]
    works = abs((couples * at).sum(1)) > _ROUNDING * abs(couples).sum(1) * abs(at).sum(1)
    spins = (abs(motion.spins) > rounding) & ~dof_map(frame.layout).spins
    is_loaded = works.any()
    if not is_linear:
        is_loaded |= spins.any() | (nodal_masses(frame)[3:].T * turns != 0).any()
    for table in (table for table in frame.loads[1:] if getattr(frame.layout, table.name)):
        is_loaded |= (spins[geometry.owners(getattr(frame.layout, table.name))] & has_torque(frame, table)).any()
    return motion.exists & (moves | is_loaded)


_is_mechanism = compiled(_moves_or_is_loaded)


def may_twist_freely(layout: Layout) -> bool:
    """Whether the frame may have a twist that nothing resists. Only a body whose members lie in one line can spin."""
    bodies, dofs = _bodies(layout), dof_map(layout)
    if layout.dimension == 2 or bodies.clamped:
        return False
    forks = np.bincount(dofs.ends[_is_joined(layout)], minlength=len(layout.nodes)) > 2
    is_held = forks | (dofs.fixed | ~dofs.exists)[:, 3:6].all(axis=1)
    return not np.isin(bodies.of_node, bodies.of_node[is_held]).all()


def _known_shape(model: Model) -> Frame | None:
    """The frame with ones for its traced numbers, if none of those matters here. A batch then needs one test."""
    fields = "arc", "z_axis", "roll", "twist", "offsets", "springs", "foundation", "foundation_shear"
    members = [[vars(member)[field] for field in fields] for member in model.members.values()]
    supports = [(support.angle, support.springs) for support in model.supports.values()]
    if any(map(is_traced, jax.tree.leaves((model.nodes, members, supports, model.links)))):
        return None
    if any(m.section.as_drawn and is_traced(m.section.principal_angle) for m in model.members.values()):
        return None
    frame = pack(jax.tree.map(lambda number: 1.0 if is_traced(number) else number, model))
    return dataclasses.replace(frame, profiles={})


@functools.lru_cache(maxsize=64)
def _is_geometry(layout: Layout) -> Bool[np.ndarray, " number"]:
    """Which numbers are geometry. Of any other number, it matters only whether it is positive."""
    return np.array([column.name.partition(".")[0] in _GEOMETRY for column in layout.columns for _ in column.given])


@functools.lru_cache(maxsize=16)
def _cached_motion(_layout: Layout, _shape: bytes) -> list[_Motion]:
    """A place to keep it, as other loads and sections need no other test."""
    return []


class _Bodies(NamedTuple):
    total: int
    of_node: Int[np.ndarray, " node"]
    of_member: Int[np.ndarray, " member"]
    clamped: bool  # every node is rigidly joined to a fixed one, and so holds its members


def _is_joined(layout: Layout) -> Bool[np.ndarray, "member 2"]:
    """Whether each end is one body with its node."""
    dofs = dof_map(layout)
    return ~(dofs.own_rotations.any(axis=2) | dofs.spins[:, None])


@functools.lru_cache(maxsize=64)
def _bodies(layout: Layout) -> _Bodies:
    nodes, size = len(layout.nodes), len(layout.nodes) + len(layout.members)
    # A bar is one constraint, and no body of its own.
    member, end = np.nonzero(_is_joined(layout) | layout.given("members", "bar")[:, None] & [True, False])
    links = coo_array((np.ones(len(end)), (nodes + member, np.array(layout.ends)[member, end])), shape=(size, size))
    count, body = connected_components(links, directed=False)
    grounded = np.isin(body, body[:nodes][np.array(layout.fixed)[:, :6].all(axis=1)])
    return _Bodies(count, body[:nodes], body[nodes:], bool(grounded[:nodes].all()))


def _is_plainly_restrained(model: Model, layout: Layout) -> bool:
    """Whether each body's own rigid supports hold it. Unless the geometry is traced, that needs no program."""
    if _bodies(layout).clamped:
        return True
    if layout.dimension == 3:
        return False
    angles = {name: support.angle for name, support in model.supports.items() if support.angle is not None}
    coordinates = [number for name, point in model.nodes.items() for number in (*point, angles.get(name, 0.0))]
    return not any(map(is_traced, coordinates)) and _supports_hold(layout, tuple(map(float, coordinates)))


@functools.lru_cache(maxsize=16)
def _supports_hold(layout: Layout, coordinates: tuple[float, ...]) -> bool:
    """Whether supports hold each body by a wide margin. `coordinates` has x, y and the angle of each node."""
    bodies, (x, y, angle) = _bodies(layout), np.reshape(coordinates, (-1, 3)).T
    if not np.isfinite(coordinates).all() or not (size := np.ptp(x) + np.ptp(y)):
        return False
    x, y, cos, sin = (x - x[0]) / size, (y - y[0]) / size, np.cos(angle), np.sin(angle)
    rows = np.array([[cos, sin, x * sin - y * cos], [-sin, cos, x * cos + y * sin], [0 * x, 0 * x, 1 + 0 * x]])
    rows, products = rows * dof_map(layout).is_fixed[:, None], np.zeros((bodies.total, 3, 3))
    np.add.at(products, bodies.of_node, np.einsum("rin,rjn->nij", rows, rows))
    return bool((np.linalg.det(products) > _WELL_HELD * np.trace(products, axis1=1, axis2=2) ** 2).all())


class _Compatibility(NamedTuple):
    """Rows of C: the bodies `one` and `other` move alike at their points, in a `direction` of motion."""

    one: Int[np.ndarray, " row"]
    other: Int[np.ndarray, " row"]
    point: Float[Array, "row 3"]
    other_point: Float[Array, "row 3"]
    direction: Float[Array, "row 6"]


def _constraints(
    frame: Frame, bodies: _Bodies, points: Float[Array, "node 3"], tips: Float[Array, "member 2 3"]
) -> _Compatibility:
    layout, members, dofs, rows = frame.layout, frame.members, dof_map(frame.layout), []

    def add(
        one: np.ndarray,
        other: Any,
        point: Array,
        axis: Any,
        *,
        rotation: bool = False,
        acts: Any = True,
        other_point: Any = None,
    ) -> None:
        if len(one):
            direction = jnp.broadcast_to(axis, point.shape) * jnp.reshape(acts, (-1, 1))
            direction = jnp.pad(direction, ((0, 0), (3, 0) if rotation else (0, 3)))
            both = point, point if other_point is None else other_point
            rows.append(_Compatibility(one, np.broadcast_to(other, one.shape), *both, direction))

    def add_hinges(chosen: Bool[np.ndarray, "member 2"], axis: int, *, rotation: bool, acts: Any = None) -> None:
        member, end = np.nonzero(chosen)
        node, acts = dofs.ends[member, end], True if acts is None else acts[member, end]
        along = end_axes[axis, :, end, member] if rotation else np.eye(3)[axis]
        add(bodies.of_member[member], bodies.of_node[node], tips[member, end], along, rotation=rotation, acts=acts)

    def add_links(name: str, axis: int, *, rotation: bool) -> None:
        is_rigid, spring = layout.given("links", f"rigid.{name}"), f"springs.{name}"
        at = np.flatnonzero(is_rigid | frame.links.given(spring))
        leader, follower = layout.link_nodes[:, at]
        # The leader carries the follower round by those of its rotations that the link names.
        carries = np.array([layout.given("links", f"rigid.r{'xyz'[(-axis - i) % 3]}") for i in range(3)]) & is_rigid
        other_point = jnp.where(carries.T[at], points[follower], points[leader])
        acts, pair = (is_rigid | (frame.links[spring] > 0))[at], (bodies.of_node[follower], bodies.of_node[leader])
        add(*pair, points[follower], np.eye(3)[axis], rotation=rotation, acts=acts, other_point=other_point)

    local_axes, supports, is_bar = geometry.local_axes(frame), support_axes(frame), layout.given("members", "bar")
    end_axes = geometry.end_axes(frame)
    is_hinged, (first, last) = ~_is_joined(layout) & ~is_bar[:, None], bodies.of_node[dofs.ends[is_bar]].T
    add(first, last, tips[is_bar, 0], local_axes[is_bar, 0])

    for slot, motion in enumerate(dofs.motions.tolist()):
        axis, rotation = motion % 3, motion >= 3
        if not rotation:
            add_hinges(is_hinged, axis, rotation=False)
        else:
            add_hinges(is_hinged & ~dofs.own_rotations[..., slot - layout.dimension], axis, rotation=True)
            add_hinges(layout.semi_rigid & (axis > 0), axis, rotation=True, acts=joint_springs(frame) > 0)
        add_links(DOFS[layout.dimension][slot], axis, rotation=rotation)
        is_rigid, spring = dofs.fixed[:, slot] | ~dofs.exists[:, slot], f"springs.{DOFS[layout.dimension][slot]}"
        at, acts = np.flatnonzero(is_rigid | frame.nodes.given(spring)), is_rigid | (frame.nodes[spring] > 0)
        add(bodies.of_node[at], _GROUND, points[at], supports[at, :, axis], rotation=rotation, acts=acts[at])

    starts, at = tips[:, 0], np.flatnonzero(members.given("foundation_shear"))
    has_layer = members["foundation_shear"][at] > 0
    add(bodies.of_member[at], _GROUND, starts[at], local_axes[at, 2], rotation=True, acts=has_layer)
    # Three points hold an arc on its foundation, but for its turn about its own centre.
    at, length, arc = np.flatnonzero(members.given("foundation")), geometry.lengths(frame), members["arc"]
    for xi in (0.0, 0.3, 1.0) if len(at) else ():
        chord = arc_chord(Vector(1 + 0 * arc, 0 * arc), xi * length, arc / length)
        normal = Vector.at_angle(xi * arc + np.pi / 2)
        arm, across = (jnp.einsum("im,mij->mj", jnp.stack(vector), local_axes[:, :2]) for vector in (chord, normal))
        add(bodies.of_member[at], _GROUND, (starts + arm)[at], across[at], acts=members["foundation"][at] > 0)
    # An idle row, so that a frame with no support at all has a matrix.
    add(bodies.of_node[:1], _GROUND, points[:1], np.zeros(3))
    one, other, *rest = zip(*rows, strict=True)
    return _Compatibility(np.concatenate(one), np.concatenate(other), *map(jnp.vstack, rest))


@compiled_in_chunks(members_at_once(1024))
def _rigid_body_motion(frame: Frame) -> _Motion:
    bodies, dofs = _bodies(frame.layout), dof_map(frame.layout)
    points, count = geometry.coordinates(frame).T @ np.eye(frame.layout.dimension, 3), len(dofs.motions)
    tips = geometry.end_points(frame).T @ np.eye(frame.layout.dimension, 3)
    # A body moves by (v, ω × its size) at one of its points, which keeps C's entries near one in any units.
    anchor = np.zeros(bodies.total, int)
    anchor[bodies.of_member] = dofs.ends[:, 0]
    anchor[bodies.of_node] = np.arange(len(bodies.of_node))
    size = jnp.zeros(bodies.total).at[bodies.of_member].add(geometry.lengths(frame))
    size = jnp.where(size > 0, size, geometry.lengths(frame).mean())[:, None]

    def entries(body: np.ndarray, point: Array, direction: Array, ratio: Any = 1.0) -> Float[Array, "dof row"]:
        along, about = jnp.split(direction, 2, axis=1)
        about = ratio * about + jnp.cross((point - points[anchor[body]]) / size[body], along)
        return jnp.hstack([along, about]).T[dofs.motions] * (body != _GROUND)

    def columns(body: np.ndarray) -> Int[np.ndarray, "dof row"]:
        return np.where(body == _GROUND, -1, count * body + np.arange(count)[:, None])

    one, other, point, other_point, direction = _constraints(frame, bodies, points, tips)
    # Two bodies that turn alike have scaled turns in the ratio of their sizes.
    matrix = entries(one, point, direction), -entries(other, other_point, direction, size[one] / size[other])
    exists, motion = nearest_null(jnp.vstack(matrix), np.vstack([columns(one), columns(other)]), count * bodies.total)

    def velocities(body: np.ndarray, point: Array) -> tuple[Array, Array]:
        moves, turns = jnp.split(motion[columns(body)].T @ np.eye(6)[dofs.motions], 2, axis=1)
        return moves + jnp.cross(turns, (point - points[anchor[body]]) / size[body]), turns

    at_nodes = jnp.hstack(velocities(bodies.of_node, points))[:, dofs.motions]
    at_tips = abs(velocities(bodies.of_node[dofs.ends.ravel()], tips.reshape(-1, 3))[0]).reshape(-1, 6).max(1)
    spins = (velocities(bodies.of_member, tips[:, 0])[1] * geometry.local_axes(frame)[:, 0]).sum(1)
    return _Motion(exists, at_nodes, at_tips, spins)
