"""Whether a plane frame can move without strain, decided from its geometry and never from its stiffness.

Members that are joined rigidly form a rigid body. Hinges, supports and foundations constrain the bodies' velocities,
C v = 0, and the frame is a mechanism if that has a solution. Inverse iteration finds the v that comes nearest.

Whether a space frame can move without strain.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxbeam.assembly.dofs import plane_dofs, ritz_dofs
from jaxbeam.assembly.ritz.transformation import joint_turns, support_axes, transformations
from jaxbeam.elements.thin_walled import packing
from jaxbeam.errors import ModelError
from jaxbeam.model import geometry
from jaxbeam.model.coincidence import explain
from jaxbeam.model.member import ENDS
from jaxbeam.model.model import Model
from jaxbeam.model.packing import Frame, Layout
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import is_traced, namespace
from jaxbeam.numerics.null_space import nearest_null
from jaxbeam.numerics.planar import Vector, arc_chord
from jaxbeam.runtime.compiling import compiled

_GROUND = -1
_GEOMETRY = ("x", "y", "z", "angle", "arc", "z_axis")


def check_restrained(model: Model, frame: Frame) -> Bool[Array, ""] | bool:
    """Raise a `ModelError` that names what is loose or, if the numbers are traced, tell whether nothing is."""
    pins = _pins_hold(jax.lax.stop_gradient(frame)) if is_traced(frame.numbers) else _check_pins(frame)
    return pins if _is_plainly_restrained(model, frame.layout) else pins & check_rigid(model, frame, _rigid_body_motion)


def _is_plainly_restrained(model: Model, layout: Layout) -> bool:
    """Whether each body's own rigid supports hold it. Unless the geometry is traced, that needs no program."""
    if _bodies(layout).clamped:
        return True
    angles = {name: support.angle for name, support in model.supports.items() if support.angle is not None}
    coordinates = [number for name, point in model.nodes.items() for number in (*point, angles.get(name, 0.0))]
    return not any(map(is_traced, coordinates)) and _supports_hold(layout, tuple(map(float, coordinates)))


@functools.lru_cache(maxsize=16)
def _supports_hold(layout: Layout, coordinates: tuple[float, ...]) -> bool:
    """By a wide margin: what is in doubt goes to the full test. `coordinates` has x, y and the angle of each node."""
    bodies, (x, y, angle) = _bodies(layout), np.reshape(coordinates, (-1, 3)).T
    if not np.isfinite(coordinates).all() or not (size := np.ptp(x) + np.ptp(y)):
        return False
    x, y, cos, sin = (x - x[0]) / size, (y - y[0]) / size, np.cos(angle), np.sin(angle)
    rows = np.array([[cos, sin, x * sin - y * cos], [-sin, cos, x * cos + y * sin], [0 * x, 0 * x, 1 + 0 * x]])
    rows, products = rows * plane_dofs(layout).fixed[:, None], np.zeros((bodies.total, 3, 3))
    np.add.at(products, bodies.of_node, np.einsum("rin,rjn->nij", rows, rows))
    return bool((np.linalg.det(products) > 1e-6 * np.trace(products, axis1=1, axis2=2) ** 2).all())


def check_rigid(
    model: Model, frame: Frame, find_motion: Callable[[Frame], tuple[Array, Array]]
) -> Bool[Array, ""] | bool:
    """`find_motion` tells whether there is a free motion, and gives the nodes' velocities in it."""
    if _bodies(frame.layout).clamped:
        return True
    if is_traced(frame.numbers):
        return ~find_motion(jax.lax.stop_gradient(frame))[0]
    shape = np.where(_is_geometry(frame.layout), frame.numbers, np.asarray(frame.numbers) > 0)
    known = _cached_motion(frame.layout, shape.tobytes())
    is_mechanism, velocities = known or find_motion(frame)
    if is_traced(is_mechanism):
        return ~is_mechanism
    known[:] = is_mechanism, velocities
    if is_mechanism:
        # Rounding must not choose between nodes that move alike.
        speeds = abs(np.asarray(velocities)).T
        node, dof = np.argwhere(speeds >= (1 - 1e-6) * speeds.max())[0]
        name, way = frame.names.nodes[node], DOFS[frame.layout.dimension][dof]
        raise ModelError(
            f'the structure is a mechanism: node "{name}" can move along {way} without straining any member. '
            + ("Add a support, or remove a release." if np.any(frame.layout.released) else "Add a support.")
            + explain(model, name)
        )
    return True


@functools.lru_cache(maxsize=64)
def _is_geometry(layout: Layout) -> Bool[np.ndarray, " number"]:
    """Of any other number, it matters only whether it is positive."""
    return np.array([column.name.partition(".")[0] in _GEOMETRY for column in layout.columns for _ in column.given])


@functools.lru_cache(maxsize=16)
def _cached_motion(_layout: Layout, _shape: bytes) -> list[Array]:
    """A place to keep it, as other loads and sections need no other test."""
    return []


def _check_pins(frame: Frame) -> Bool[Array, ""] | bool:
    """A pin has no rotation: nothing there resists a couple, and nothing turns a follower load."""
    layout, loads = frame.layout, frame.nodal_loads
    on = geometry.owners(layout.nodal_loads)
    turns = plane_dofs(layout).pins[on] & ((loads["mz"] != 0) | (loads["follower"] != 0))
    if is_traced(frame.numbers):
        return ~jnp.any(turns)
    for row in np.flatnonzero(turns):
        raise ModelError(
            f"{frame.describe('nodal_loads', int(row))}: every member is released there, so the node turns freely "
            "along rz, a mechanism under a couple or a follower load. Put the load on a member's end, or remove "
            "a release."
        )
    return True


_pins_hold = compiled(_check_pins)


class _Bodies(NamedTuple):
    total: int
    of_node: Int[np.ndarray, " node"]
    of_member: Int[np.ndarray, " member"]
    clamped: bool  # every member is rigidly joined to a fixed node


@functools.lru_cache(maxsize=64)
def _bodies(layout: Layout) -> _Bodies:
    nodes, size = len(layout.nodes), len(layout.nodes) + len(layout.members)
    member, end = np.nonzero(~np.array(layout.released))
    links = coo_array((np.ones(len(end)), (nodes + member, np.array(layout.ends)[member, end])), shape=(size, size))
    count, body = connected_components(links, directed=False)
    grounded = np.isin(body, body[:nodes][np.array(layout.fixed)[:, :6].all(axis=1)])
    return _Bodies(count, body[:nodes], body[nodes:], bool(grounded.all()))


class _Constraints(NamedTuple):
    """Rows of C: body `one` moves as body `other` does, at `point` along `direction`, or turns as it does."""

    one: Int[np.ndarray, " row"]
    other: Int[np.ndarray, " row"]
    point: Float[Array, "2 row"]
    direction: Float[Array, "3 row"]


def _constraints(frame: Frame, bodies: _Bodies) -> _Constraints:
    layout, nodes, points = frame.layout, frame.nodes, geometry.coordinates(frame)
    dofs, rows = plane_dofs(layout), []

    def add(one: np.ndarray, other: np.ndarray | int, point: Array, *direction: Array | float) -> None:
        parts = jnp.stack([jnp.broadcast_to(part, one.shape) for part in direction]).astype(float)
        rows.append(_Constraints(one, np.broadcast_to(other, one.shape), point, parts))

    member, end = np.nonzero(np.array(layout.released))
    hinge = np.array(layout.ends)[member, end]
    for direction in np.eye(3)[:2]:
        add(bodies.of_member[member], bodies.of_node[hinge], points[:, hinge], *direction)

    member, end = np.nonzero(layout.semi_rigid)
    if len(member):
        hinge, springs = np.array(layout.ends)[member, end], jnp.stack([frame.members[f"springs.{e}"] for e in ENDS])
        add(bodies.of_member[member], bodies.of_node[hinge], points[:, hinge], 0.0, 0.0, springs[end, member] > 0)
    if "foundation_shear" in frame.members:
        add(bodies.of_member, _GROUND, points[:, dofs.ends[0]], 0.0, 0.0, frame.members["foundation_shear"] > 0)

    axis = Vector.at_angle(nodes["angle"])
    for i, direction in enumerate([(axis.x, axis.y, 0), (-axis.y, axis.x, 0), (0, 0, 1)]):
        rigid, spring = dofs.fixed[i] | (dofs.pins & (i == 2)), f"springs.{DOFS[2][i]}"
        at = np.flatnonzero(rigid | nodes.given(spring))
        holds = rigid | (nodes[spring] > 0)
        add(bodies.of_node[at], _GROUND, points[:, at], *((part * holds)[at] for part in direction))

    if "foundation" in frame.members:
        at, holds = np.flatnonzero(frame.members.given("foundation")), frame.members["foundation"] > 0
        length, arc, tangent = geometry.lengths(frame), frame.members["arc"], geometry.start_tangents(frame)
        for xi in (0.0, 0.3, 1.0):
            point = points[:, dofs.ends[0]] + jnp.stack(arc_chord(tangent, xi * length, arc / length))
            along = tangent.turned(Vector.at_angle(xi * arc))
            add(bodies.of_member[at], _GROUND, point[:, at], (-along.y * holds)[at], (along.x * holds)[at], 0.0)

    one, other, point, direction = zip(*rows, strict=True)
    return _Constraints(np.concatenate(one), np.concatenate(other), jnp.hstack(point), jnp.hstack(direction))


@compiled
def _rigid_body_motion(frame: Frame) -> tuple[Bool[Array, ""], Float[Array, "3 node"]]:
    """Whether there is a free motion, and the nodes' velocities in it."""
    bodies, points, ends = _bodies(frame.layout), geometry.coordinates(frame), plane_dofs(frame.layout).ends
    # A body moves by (vx, vy, ω × its size) at one of its points, which keeps C's entries near one in any units.
    anchor = np.zeros(bodies.total, int)
    anchor[bodies.of_member] = ends[0]
    anchor[bodies.of_node] = np.arange(len(bodies.of_node))
    size = jnp.zeros(bodies.total).at[bodies.of_member].add(geometry.lengths(frame))
    size = jnp.where(size > 0, size, geometry.lengths(frame).mean())

    def row(body: np.ndarray, point: Array, direction: Array) -> Float[Array, "3 row"]:
        arm = Vector(*((point - points[:, anchor[body]]) / size[body]))
        turn = direction[2] + arm.cross(Vector(*direction[:2]))
        return jnp.stack([direction[0], direction[1], turn]) * (body != _GROUND)

    def indices(body: np.ndarray) -> Int[np.ndarray, "3 row"]:
        return np.where(body == _GROUND, -1, 3 * body + np.arange(3)[:, None])

    one, other, point, direction = _constraints(frame, bodies)
    # Two bodies that turn alike have scaled turns in the ratio of their sizes.
    others = direction.at[2].multiply(size[one] / size[other])
    matrix = jnp.concatenate([row(one, point, direction), -row(other, point, others)])
    is_mechanism, motion = nearest_null(matrix, np.concatenate([indices(one), indices(other)]), 3 * bodies.total)
    of_nodes = motion[indices(bodies.of_node)]
    # A rotation is named only where nothing else moves.
    directions = [jnp.broadcast_to(d[:, None], of_nodes.shape) for d in np.diag([1.0, 1.0, 1e-6])]
    velocities = [jnp.sum(row(bodies.of_node, points, direction) * of_nodes, axis=0) for direction in directions]
    return is_mechanism, jnp.stack(velocities)


def check_restrained_in_space(model: Model, frame: Frame) -> Bool[Array, ""] | bool:
    """As `check_held` is for a plane frame."""
    pins = (
        _pins_hold_in_space(jax.lax.stop_gradient(frame)) if is_traced(frame.numbers) else _check_pins_in_space(frame)
    )
    return pins & check_rigid(model, frame, _strainless_motion)


def _check_pins_in_space(frame: Frame) -> Bool[Array, ""] | bool:
    dofs, xp, holds = ritz_dofs(frame.layout), namespace(frame.numbers), True
    for table in frame.loads:
        placed = getattr(frame.layout, table.name)
        on, ends = geometry.owners(placed), (".first", ".last") if table.name == "line_loads" else ("",)
        if table.name == "nodal_loads":
            couples = xp.stack([table[name] != 0 for name in ("mx", "my", "mz")], axis=1)
            turns = (couples & ~dofs.exists[on, 3:6]).any(axis=1) | (dofs.pins[on] & (table["follower"] != 0))
            why = "every member is released there, so the node turns freely, a mechanism under a couple or a follower"
        else:
            axes = xp.where(
                np.array([load.local for load in placed], bool)[:, None, None],
                np.eye(3),
                geometry.local_axes(frame)[on],
            )
            turns = False
            for end in ends:
                force, couple = (
                    xp.einsum("lij,jl->il", axes, xp.stack([table[f"{kind}{axis}{end}"] for axis in "xyz"]))
                    for kind in ("q" if end else "f", "m")
                )
                parts = xp.stack([couple[0], table["offset.y"] * force[2], -table["offset.z"] * force[1]])
                size = abs(couple).sum(0) + (abs(table["offset.y"]) + abs(table["offset.z"])) * abs(force).sum(0)
                turns |= dofs.spins[on] & (abs(parts.sum(0)) > 1e-9 * size)
            why = "the member has a pin at each end and can spin, a mechanism under a torque or an offset"
        if is_traced(frame.numbers):
            holds &= ~jnp.any(turns)
            continue
        for row in np.flatnonzero(turns):
            raise ModelError(f"{frame.describe(table.name, int(row))}: {why} load. Remove a release.")
    return holds


_pins_hold_in_space = compiled(_check_pins_in_space)


@compiled
def _strainless_motion(frame: Frame) -> tuple[Bool[Array, ""], Float[Array, "6 node"]]:
    """From the members' six strains, the foundations and the springs. Rotations are scaled by a mean length."""
    dofs, elements = ritz_dofs(frame.layout), packing.thin_walled_members(frame, 2, 1).elements
    transformation, used = transformations(frame, elements)
    lever = (elements.length / elements.length.mean())[:, None]
    start, end = jnp.moveaxis(transformation.reshape(len(transformation), 2, 7, -1), (1, 2), (0, 1))
    on_foundation = (frame.members["foundation"] > 0)[:, None]
    rows = [
        end[0] - start[0],
        *(end[3:6] - start[3:6]),
        on_foundation * start[1],
        on_foundation * end[1],
        start[6],
        end[6],
    ]
    rows += [end[1] - start[1] - lever * start[5], end[2] - start[2] + lever * start[4]]
    if "foundation_shear" in frame.members:
        rows.append((frame.members["foundation_shear"] > 0)[:, None] * start[5])
    if frame.layout.semi_rigid.any():
        springs, turns = joint_turns(frame, elements, transformation)
        rows += list(((springs > 0)[..., None, None] * turns).reshape(len(transformation), 4, -1).swapaxes(0, 1))
    entries, columns = jnp.concatenate(rows), np.tile(dofs.band_indices, (len(rows), 1))

    index = np.where(dofs.free, np.cumsum(dofs.free) - 1, -1)[dofs.at_nodes]
    held = jnp.pad(
        ((dofs.by_slot(frame, "springs") > 0) | ~used).reshape(-1, 1) * 1.0, ((0, 0), (0, entries.shape[1] - 1))
    )
    alone = np.pad(index.reshape(-1, 1), ((0, 0), (0, entries.shape[1] - 1)), constant_values=-1)
    is_mechanism, motion = nearest_null(jnp.vstack([entries, held]).T, np.vstack([columns, alone]).T, dofs.band.size)
    at_nodes = jnp.where(index >= 0, motion[index], 0.0)[:, :6].reshape(-1, 2, 3) @ support_axes(frame).mT
    # A rotation is named only where nothing else moves.
    return is_mechanism, (at_nodes * np.array([[1.0], [1e-6]])).reshape(-1, 6).T
