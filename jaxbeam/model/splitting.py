"""The same structure with every member in two. Its results differ only by the error of the analysis."""

import bisect
import dataclasses
import itertools
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbeam.model import geometry
from jaxbeam.model.loads import AnyLoad, Gravity, NodalLoad, PointLoad
from jaxbeam.model.member import ENDS, Member
from jaxbeam.model.model import Model
from jaxbeam.model.packing import pack
from jaxbeam.model.rows import LINEAR
from jaxbeam.model.taper import is_taper


class Parts(NamedTuple):
    """What has become of a member."""

    names: tuple[str, ...]
    cut: float  # the distance at which the second part starts
    length: float

    def locate(self, at: float) -> tuple[str, float]:
        """The part that holds a distance along the member, and the distance along that."""
        return (self.names[0], at) if at < self.cut else (self.names[1], min(at, self.length) - self.cut)


def split(model: Model, fraction: float) -> tuple[Model, dict[str, Parts]]:
    """Cut at this fraction of each length, but for bars and bowed members, which stay whole.

    The numbers must not be traced. The old nodes come first, as they were.
    """
    frame = jax.device_get(pack(model))
    lengths, everyone = geometry.lengths(frame), np.arange(len(model.members))
    nodes, members, parts = dict(model.nodes), {}, {}
    points = geometry.points_at(frame, everyone, fraction)[: model.dimension].T.tolist()
    planes = geometry.axes_at(frame, everyone, 0.0)
    planes = np.cos(frame.members["drawn"]) * planes[2] + np.sin(frame.members["drawn"]) * planes[1]
    for (name, member), length, point, z in zip(model.members.items(), lengths.tolist(), points, planes.T, strict=True):
        if member.kind != "beam" or member.bow is not None:
            members[name], parts[name] = member, Parts((name,), np.inf, length)
            continue
        if model.dimension == 3 and member.arc is not None:
            member = dataclasses.replace(member, z_axis=z.tolist(), roll=None)
        middle = unused(f"within {name}", nodes)
        nodes[middle] = tuple(point)
        parts[name] = Parts((f"{name}, part 1", f"{name}, part 2"), fraction * length, length)
        members[parts[name].names[0]] = _part(member, 0.0, fraction, end=middle)
        members[parts[name].names[1]] = _part(member, fraction, 1.0, start=middle)
    loads = [piece for load in model.loads for piece in _shared_out(load, parts)]
    return dataclasses.replace(model, nodes=nodes, members=members, loads=loads), parts


def unused(name: str, taken: Collection[str]) -> str:
    return next(candidate for candidate in (name + "'" * i for i in itertools.count()) if candidate not in taken)


def _part(member: Member, first: float, last: float, **new_end: str) -> Member:
    def within(size: Any) -> Any:
        return size.between(first, last) if is_taper(size) else size

    (kept,) = set(ENDS) - set(new_end)
    return dataclasses.replace(
        member,
        section=jax.tree.map(within, member.section, is_leaf=is_taper),
        arc=None if member.arc is None else member.arc * (last - first),
        twist=None if member.twist is None else member.twist * (last - first),
        roll=member.roll if member.twist is None else (member.roll or 0.0) + member.twist * first,
        release=[word for word in member.release if word.startswith(kept)],
        offsets={end: arm for end, arm in member.offsets.items() if end == kept},
        springs={end: spring for end, spring in member.springs.items() if end == kept},
        **new_end,
    )


def _shared_out(load: AnyLoad, parts: dict[str, Parts]) -> Iterable[AnyLoad]:
    if isinstance(load, NodalLoad | Gravity):
        return [load]
    names, cut, length = parts[load.member]
    return shared_out(load, names, (0.0, cut, length))


def _within(at: Any, length: float) -> float:
    """A distance that passes the end by no more than rounding is at the end."""
    return length if geometry.relative_position(float(at), length) == 1 else float(at)


def shared_out(load: Any, names: Sequence[str], bounds: Sequence[float]) -> Iterator[AnyLoad]:
    """A member's load, on the parts that lie between these distances along it."""
    if len(names) == 1:
        yield load
        return
    if isinstance(load, PointLoad):
        part = bisect.bisect_right(bounds, float(load.at), 1, len(names)) - 1
        yield dataclasses.replace(load, member=names[part], at=_within(load.at, bounds[-1]) - bounds[part])
        return
    start, end = float(load.start or 0.0), bounds[-1] if load.end is None else float(load.end)
    sizes = {key: size for key in LINEAR if isinstance(size := getattr(load, key, None), tuple)}
    for name, (low, high) in zip(names, itertools.pairwise(bounds), strict=True):
        if (last := min(end, high)) - (first := max(start, low)) > geometry.ROUNDING * (high - low):
            values = {key: np.interp([first, last], [start, end], size).tolist() for key, size in sizes.items()}
            stretch = {"start": first - low if first > low else None, "end": last - low if last < high else None}
            yield dataclasses.replace(load, member=name, **stretch, **values)
