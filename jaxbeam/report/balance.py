"""The sum of the loads, the reactions and the foundations' push on a solved frame, by quadrature.

It reads only the model and the state's public values, so it is a check of the solver and not an echo of it.
"""

import itertools
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxbeam.model import geometry, profiles
from jaxbeam.model.frame import Frame, NumberTable
from jaxbeam.numerics.rotations import rotated
from jaxbeam.results.state import State, sample

TheoryName = Literal["linear", "second_order", "large_displacement"]
Vectors = Float[np.ndarray, "point 3"]
Numbers = Float[np.ndarray, " point"]
Indices = Int[np.ndarray, " point"]

_GAUSS = np.polynomial.legendre.leggauss(8)


class Balance(NamedTuple):
    """Forces along x, y and z, then moments about those axes through the first node."""

    loads: Float[np.ndarray, "6"]
    reactions: Float[np.ndarray, "6"]
    foundations: Float[np.ndarray, "6"]
    left_out: Float[np.ndarray, "6"]  # the moments that second-order theory drops
    residuals: Float[np.ndarray, "6"]  # the sums of the four, over the sizes of all that is summed

    @property
    def residual(self) -> float:
        return float(self.residuals.max())


class _Sections(NamedTuple):
    position: Vectors  # undeformed
    axes: Float[np.ndarray, "point 3 3"]  # local x, y and z as rows, undeformed
    move: Vectors
    turn: Vectors


class _Actions(NamedTuple):
    position: Vectors
    force: Vectors
    couple: Vectors


def balance(state: State, theory: TheoryName, factor: float = 1.0) -> Balance:
    """`factor` is that of the loads which are not constant."""
    frame: Frame = jax.device_get(state.frame)
    nodes, (member, xi, share) = _at_nodes(state, frame), _quadrature(state, frame)
    inside, span = _within(state, frame, member, xi), share * np.asarray(geometry.lengths(frame))[member]

    def placed(at: _Sections, force: Vectors, couple: Vectors) -> _Actions:
        # In space a couple is semi-tangential: it does its work on the rotation vector, and turns half as far.
        couple = couple + np.cross(at.turn, couple) / 2 * (theory == "second_order")
        return _Actions(at.position + at.move * (theory != "linear") - nodes.position[0], force, couple)

    def applied(table: NumberTable, rows: Indices, at: _Sections, force: Vectors, couple: Vectors) -> _Actions:
        loads = getattr(frame.layout, table.name)
        local, constant = geometry.flags(loads)[:, rows]
        weight = np.where(constant, 1.0, factor)[:, None]
        force, couple = (weight * np.where(local[:, None], _global(at, a), a) for a in (force, couple))
        arm = _global(at, _columns(table, "offset.{}")[rows])
        follower, of_arm = np.asarray(table["follower"])[rows, None], np.cross(arm, force)
        if theory != "linear":
            dead, force, swung = force, _swung(force, follower * at.turn, theory), _swung(arm, at.turn, theory)
            # Second-order theory has no product of two rotations.
            of_arm = np.cross(swung, force) - np.cross(swung - arm, force - dead) * (theory == "second_order")
            is_finite = theory == "large_displacement"
            couple = (
                _semi_tangential(couple, at.turn, follower)
                if is_finite
                else _swung(couple, follower * at.turn / 2, theory)
            )
        whole = placed(at, force, couple)
        return whole._replace(couple=whole.couple + of_arm)

    def concentrated(table: NumberTable, at: _Sections) -> _Actions:
        return applied(table, np.arange(len(at.move)), at, _columns(table, "f{}"), _columns(table, "m{}"))

    nodal, points, lines = frame.loads
    loads = [concentrated(nodal, _rows(nodes, geometry.owners(frame.layout.nodal_loads)))]
    if frame.layout.point_loads:
        on = geometry.owners(frame.layout.point_loads)
        loads.append(concentrated(points, _within(state, frame, on, np.asarray(geometry.point_positions(frame)))))
    rows, acted, force, couple = _line_loads(frame, member, xi, inside)
    loads.append(applied(lines, rows, _rows(inside, acted), span[acted, None] * force, span[acted, None] * couple))

    pushes, resists = _foundations(frame, member, inside)
    reactions = placed(nodes, *_in_space(np.asarray(state.node_reactions)))
    groups = [_Actions(*map(np.concatenate, zip(*loads, strict=True))), reactions]
    groups.append(placed(inside, span[:, None] * pushes, span[:, None] * resists))
    dropped = (
        span[:, None] * _stretch_moments(state, frame, member, xi, inside, span)
        if theory == "second_order"
        else np.zeros((1, 3))
    )
    groups.append(_Actions(0 * dropped, 0 * dropped, dropped))
    return _summed(groups, float(np.asarray(geometry.lengths(frame)).max()))


def _stretch_moments(state: State, frame: Frame, member: Indices, xi: Numbers, at: _Sections, span: Numbers) -> Vectors:
    """Per length, less the moment of the force in a member on the lever that its stretch adds."""
    values = sample(state, member, xi * np.asarray(geometry.lengths(frame))[member])._asdict()
    count, tangent = len(_GAUSS[0]), at.axes[:, 0]
    basis = np.polynomial.legendre.legvander(_GAUSS[0], count - 1)
    derivative = basis[:, :-1] @ np.polynomial.legendre.legder(np.eye(count)) @ np.linalg.inv(basis)
    halves = span.reshape(-1, count).sum(axis=1)[:, None, None] / 2
    slopes = (derivative @ at.move.reshape(-1, count, 3) / halves).reshape(-1, 3)
    drawn = np.asarray(frame.members["drawn"])[member]
    layer = np.asarray(frame.members["foundation_shear"])[member] * (at.turn * at.axes[:, 2]).sum(axis=1)
    shear = (layer - values["V"] + 1j * values.get("Vz", 0.0)) * np.exp(-1j * drawn)
    force = _global(at, np.stack([0 * xi, shear.real, shear.imag], axis=1)) + values["N"][:, None] * np.cross(
        at.turn, tangent
    )
    return (slopes * tangent).sum(axis=1, keepdims=True) * np.cross(force, tangent)


def _summed(groups: list[_Actions], lever: float) -> Balance:
    terms = [np.hstack([force, couple + np.cross(position, force)]) for position, force, couple in groups]
    every = np.vstack(terms) / np.repeat([1.0, lever], 3)
    missed, size = abs(every.sum(axis=0)), abs(every).sum(axis=0).max()
    loads, reactions, foundations, left_out = (term.sum(axis=0) for term in terms)
    return Balance(loads, reactions, foundations, left_out, missed / (size or 1.0))


def _in_space(values: Float[np.ndarray, "dof point"]) -> tuple[Vectors, Vectors]:
    """Translations and rotations, or forces and couples, of a plane or a space frame."""
    whole = np.eye(6)[:, [0, 1, 5]] @ values if len(values) == 3 else values
    return whole[:3].T, whole[3:6].T


def _at_nodes(state: State, frame: Frame) -> _Sections:
    position = _columns(frame.nodes, "{}")
    axes = np.tile(np.eye(3), (len(position), 1, 1))
    return _Sections(position, axes, *_in_space(np.asarray(state.node_displacements)))


def _within(state: State, frame: Frame, member: Indices, xi: Numbers) -> _Sections:
    values = sample(state, member, xi * np.asarray(geometry.lengths(frame))[member])._asdict()
    move, turn = (np.stack([values.get(kind + axis, 0 * xi) for axis in "xyz"], axis=1) for kind in "ur")
    axes = np.moveaxis(np.asarray(geometry.axes_at(frame, member, xi)), -1, 0)
    return _Sections(geometry.points_at(frame, member, xi).T, axes, move, turn)


def _quadrature(state: State, frame: Frame) -> tuple[Indices, Numbers, Numbers]:
    """Members, places and weights. No panel spans a load's end, or the edge of a contact."""
    cuts = [list(np.linspace(0, 1, 5 + 4 * int(state.fields.detail))) for _ in frame.layout.members]
    (starts, ends), layout = geometry.line_positions(frame), frame.layout
    positions = itertools.chain(np.asarray(geometry.point_positions(frame)), np.asarray(starts), np.asarray(ends))
    for load, xi in zip(layout.point_loads + 2 * layout.line_loads, positions, strict=True):
        cuts[load.on].append(xi)
    if "tensionless" in frame.members:
        fields: Any = state.fields
        breaks = fields.beam.breaks if hasattr(fields, "beam") else fields.contact.edges
        cuts = [[*inner, *edges] for inner, edges in zip(cuts, np.minimum(np.asarray(breaks), 1.0).T, strict=True)]
    bounds = [np.unique(inner) for inner in cuts]
    low, width = (np.concatenate(parts)[:, None] for parts in ([a[:-1] for a in bounds], list(map(np.diff, bounds))))
    member = np.repeat(np.arange(len(bounds)), [len(_GAUSS[0]) * (len(inner) - 1) for inner in bounds])
    return member, (low + width * (1 + _GAUSS[0]) / 2).ravel(), (width * _GAUSS[1] / 2).ravel()


def _line_loads(frame: Frame, member: Indices, xi: Numbers, at: _Sections) -> tuple[Indices, Indices, Vectors, Vectors]:
    """For each load and each point that it acts on: the two numbers, and the force and the couple per length."""
    layout, (start, end) = frame.layout, map(np.asarray, geometry.line_positions(frame))
    first = np.searchsorted(member, np.arange(len(layout.members) + 1))
    pairs = [(i, j) for i, load in enumerate(layout.line_loads) for j in range(*first[load.on : load.on + 2])]
    rows, points = np.array([(i, j) for i, j in pairs if start[i] < xi[j] < end[i]], int).reshape(-1, 2).T
    along = ((xi[points] - start[rows]) / (end - start)[rows])[:, None]
    ends = ([_columns(frame.line_loads, kind + "{}." + end)[rows] for end in ("first", "last")] for kind in "qm")
    force, couple = ((1 - along) * low + along * high for low, high in ends)
    area = profiles.profile(frame, "A").of(member).at(xi)
    force = force * np.where(layout.lines_of("weight")[rows], area[points], 1.0)[:, None]
    seen = abs(at.axes[points, 0][:, [1, 0, 2]])
    return rows, points, force * np.where(layout.lines_of("projected")[rows, None], seen, 1.0), couple


def _foundations(frame: Frame, member: Indices, at: _Sections) -> tuple[Vectors, Vectors]:
    """The force and the couple per length."""
    k, layer = (np.asarray(frame.members[name])[member] for name in ("foundation", "foundation_shear"))
    gap, slope = (at.move * at.axes[:, 1]).sum(axis=1), (at.turn * at.axes[:, 2]).sum(axis=1)
    gap = np.where(frame.members.given("tensionless")[member], np.minimum(gap, 0.0), gap)
    return -(k * gap)[:, None] * at.axes[:, 1], -(layer * slope)[:, None] * at.axes[:, 2]


def _columns(table: NumberTable, name: str) -> Vectors:
    return np.stack([table[name.format(axis)] for axis in "xyz"], axis=1)


def _rows(sections: _Sections, chosen: Indices) -> _Sections:
    return _Sections(*(part[chosen] for part in sections))


def _global(at: _Sections, local: Vectors) -> Vectors:
    return np.einsum("pi,pij->pj", local, at.axes)


def _swung(vectors: Vectors, turns: Vectors, theory: TheoryName) -> Vectors:
    return vectors + np.cross(turns, vectors) if theory == "second_order" else rotated(turns.T, vectors.T).T


def _semi_tangential(couple: Vectors, turns: Vectors, follower: Numbers) -> Vectors:
    """What a constant-velocity joint passes on, from a shaft that has made the share `follower` of the turns."""
    axis = couple / np.where(couple.any(axis=1), np.linalg.norm(couple, axis=1), 1.0)[:, None]
    (first, last), (one, other) = (
        [rotated((share * turns).T, a.T).T for share in (follower, 1)] for a in (couple, axis)
    )
    return (first + last) / (2 - ((one - other) ** 2).sum(axis=1, keepdims=True) / 2)
