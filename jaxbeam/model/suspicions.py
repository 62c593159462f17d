"""Warnings about a valid model that is probably not what was meant, such as a node on a member that it misses."""

import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbeam.errors import ModelWarning, is_silenced, warn
from jaxbeam.model.member import PARALLEL
from jaxbeam.numerics.arrays import is_traced

if TYPE_CHECKING:
    from jaxbeam.model.model import Model

# A node touches a member within this fraction of that member's length and of the shortest of its own members. It allows
# for coordinates that were rounded to a millimetre.
_TOLERANCE = 2.5e-4
# Up to this many pairs of a node and a member, trying them all is quicker than importing and building a k-d tree.
_FEW_PAIRS = 20_000
_NEIGHBOURS = 8

_NEARLY_ALONG_Z = math.radians(5)
_MOST_OF_A_KIND = 10


class Coincidence(NamedTuple):
    node: str
    other: str  # the name of a node, or of a member
    is_twin: bool  # whether it is a node

    def __str__(self) -> str:
        if self.is_twin:
            return f'nodes "{self.node}" and "{self.other}" are at one place, but are not joined. Use one name for both'
        return f'node "{self.node}" lies on member "{self.other}", but is not joined to it. Split the member there'


def coincidences(model: "Model") -> tuple[Coincidence, ...]:
    """There are none to be found in a geometry that is traced, or is not made of finite numbers."""
    members = model.members.values()
    numbers = [x for point in model.nodes.values() for x in point] + [0.0 if m.arc is None else m.arc for m in members]
    if not set(map(type, numbers)) <= {float, np.float64} and not all(map(_is_known, numbers)):
        return ()
    if model.dimension == 3 and any(numbers[-len(members) :]):
        return ()  # the plane of an arc in space is not known until the model is packed
    ends = tuple([(member.start, member.end) for member in members])
    found = _search(tuple(model.nodes), tuple(model.members), ends, np.array(numbers, float).tobytes())
    linked = {node for link in model.links for node in link.nodes}
    return tuple(each for each in found if each.node not in linked and not (each.is_twin and each.other in linked))


def explain(model: "Model", node: str) -> str:
    """To end an error about a loose node: the coincidences that may be its cause, with the node's own first."""
    nearest = sorted(coincidences(model), key=lambda c: node != c.node and not (c.is_twin and node == c.other))
    return "".join(f" Note that {coincidence}." for coincidence in nearest[:3])


def _is_known(number: object) -> bool:
    return not is_traced(number) and np.ndim(number) == 0 and np.asarray(number).dtype.kind in "fiu"  # pyright: ignore[reportArgumentType]


class _Centrelines(NamedTuple):
    """Straight or circular, each described at its mid-length."""

    middle: Float[np.ndarray, "member axis"]
    tangent: Float[np.ndarray, "member axis"]
    normal: Float[np.ndarray, "member axis"]
    curvature: Float[np.ndarray, " member"]
    length: Float[np.ndarray, " member"]

    def point(self, member: Int[np.ndarray, " n"], s: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n axis"]:
        """The point at the distance `s` from the middle."""
        half_turn = self.curvature[member] * s / 2
        chord = s * np.sinc(half_turn / np.pi)
        along, across = chord * np.cos(half_turn), chord * np.sin(half_turn)
        return self.middle[member] + along[:, None] * self.tangent[member] + across[:, None] * self.normal[member]

    def foot(self, member: Int[np.ndarray, " n"], points: Float[np.ndarray, "n axis"]) -> Float[np.ndarray, " n"]:
        """The `s` that is nearest to each point."""
        offset, curvature = points - self.middle[member], self.curvature[member]
        x, y = (offset * self.tangent[member]).sum(axis=1), (offset * self.normal[member]).sum(axis=1)
        s = np.where(curvature == 0, x, np.arctan2(curvature * x, 1 - curvature * y) / curvature)
        return np.clip(s, -self.length[member] / 2, self.length[member] / 2)


def _centrelines(
    start: Float[np.ndarray, "member axis"], end: Float[np.ndarray, "member axis"], arc: Float[np.ndarray, " member"]
) -> _Centrelines:
    chord = np.linalg.norm(end - start, axis=1)
    tangent, length = (end - start) / chord[:, None], chord / np.sinc(arc / (2 * np.pi))
    normal = np.zeros_like(tangent)
    normal[:, 0], normal[:, 1] = -tangent[:, 1], tangent[:, 0]
    middle = (start + end) / 2 - (chord / 2 * np.tan(arc / 4))[:, None] * normal
    return _Centrelines(middle, tangent, normal, arc / length, length)


@functools.lru_cache(maxsize=16)
def _search(
    nodes: tuple[str, ...], members: tuple[str, ...], end_names: tuple[tuple[str, str], ...], packed: bytes
) -> tuple[Coincidence, ...]:
    numbers, index = np.frombuffer(packed), {name: i for i, name in enumerate(nodes)}
    points, arcs = numbers[: -len(members)].reshape(len(nodes), -1), numbers[-len(members) :]
    ends = np.array([[index[start], index[end]] for start, end in end_names]).T
    with np.errstate(all="ignore"):
        lines = _centrelines(points[ends[0]], points[ends[1]], arcs)
        if not (np.isfinite(points).all() and np.isfinite(lines.middle).all() and np.isfinite(lines.length).all()):
            return ()
        shortest = np.full(len(nodes), np.inf)
        np.minimum.at(shortest, ends.ravel(), np.tile(lines.length, 2))
        node, member = _candidates(points, lines)
        apart = (ends[:, member] != node).all(axis=0)
        node, member = node[apart], member[apart]
        tolerance = _TOLERANCE * np.minimum(lines.length[member], shortest[node])
        gap = np.linalg.norm(lines.point(member, lines.foot(member, points[node])) - points[node], axis=1)
    by_pair = {}
    for i, m, near in zip(*(a[gap <= tolerance] for a in (node, member, tolerance)), strict=True):
        twins = [j for j in ends[:, m] if np.linalg.norm(points[j] - points[i]) <= 2 * near]
        pair = [nodes[j] for j in sorted([i, twins[0]])] if twins else [nodes[i], members[m]]
        by_pair[Coincidence(pair[0], pair[1], bool(twins))] = None
    return tuple(by_pair)


def _candidates(points: Float[np.ndarray, "node axis"], lines: _Centrelines) -> Int[np.ndarray, "2 pair"]:
    """Nodes, and members that they may touch. A member is bisected until each piece has few nodes around it."""
    count = len(lines.length)
    if len(points) * count <= _FEW_PAIRS:
        return np.indices((len(points), count)).reshape(2, -1)
    from scipy.spatial import KDTree

    tree, pairs = KDTree(points), []
    member, centre, half = np.arange(count), np.zeros(count), 0.5  # of each piece, as fractions of its member
    while len(member):
        length = lines.length[member]
        distance, node = map(np.asarray, tree.query(lines.point(member, centre * length), _NEIGHBOURS))
        within = distance <= ((half + _TOLERANCE) * abs(length))[:, None]
        crowded = within[:, -1] & (half > _TOLERANCE)
        piece, rank = np.nonzero(within & ~crowded[:, None])
        pairs.append(np.stack([node[piece, rank], member[piece]]))
        half /= 2
        member, centre = np.repeat(member[crowded], 2), (centre[crowded, None] + [-half, half]).ravel()
    return np.unique(np.hstack(pairs), axis=1)


def warn_if_suspicious(model: "Model") -> None:
    """Warn of likely slips, in numbers that have passed their checks. Traced ones are passed over."""
    for message in () if is_silenced(ModelWarning) else suspicions(model):
        warn(message, ModelWarning)


def suspicions(model: "Model") -> Iterator[str]:
    for kind in (
        [f"{coincidence}." for coincidence in coincidences(model)],
        list(_members_near_z(model)),
        list(_degrees(model)),
    ):
        shown, more = kind[:_MOST_OF_A_KIND], len(kind) - _MOST_OF_A_KIND
        if more > 0:
            shown[-1] += f" The model has {more} more like this."
        yield from shown


def _members_near_z(model: "Model") -> Iterator[str]:
    """The default local z is global z made normal to the member, so near that axis it follows the member's lean."""
    if model.dimension == 2 or model.up:
        return
    known = {name: [*map(float, point)] for name, point in model.nodes.items() if not any(map(is_traced, point))}
    for name, member in model.members.items():
        start, end = known.get(member.start), known.get(member.end)
        if member.z_axis is not None or member.kind != "beam" or start is None or end is None or start[2] == end[2]:
            continue
        x, y, z = end[0] - start[0], end[1] - start[1], end[2] - start[2]
        if PARALLEL < (lean := math.atan2(math.hypot(x, y), abs(z))) <= _NEARLY_ALONG_Z:
            yield (
                f'member "{name}" is {math.degrees(lean):.2g} degrees off global z and has no z_axis, so the way that '
                "it leans decides how its section is turned. Give the model its up, or the member a z_axis: (1, 0, 0) "
                "is that of a member along z."
            )


def _degrees(model: "Model") -> Iterator[str]:
    angles = [("support at", node, "angle", s.angle) for node, s in model.supports.items() if s.angle is not None]
    angles += [("member", name, "roll", m.roll) for name, m in model.members.items() if m.roll is not None]
    for kind, name, field, angle in angles:
        if not is_traced(angle) and abs(float(angle)) > 2 * math.pi:
            yield (
                f'{kind} "{name}": {field} is {angle:g}, more than a whole turn. Angles are in radians: '
                f"{angle:g} degrees is {math.radians(angle):.6g}."
            )
