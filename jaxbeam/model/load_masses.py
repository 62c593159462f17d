"""Masses from the weight of load cases."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

from jaxbeam.errors import ModelError
from jaxbeam.limits import require_number
from jaxbeam.model import geometry
from jaxbeam.model.checks import check_numbers
from jaxbeam.model.frame import Frame, NumberTable
from jaxbeam.model.loads import Gravity, Temperature
from jaxbeam.model.model import Model
from jaxbeam.model.packing import pack
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import Number, is_traced, namespace


def masses_from_loads(model: Model, cases: str | Mapping[str, Number], g: Number) -> Model:
    """The model with the downward loads of some cases as masses, and with no loads: one for `vibration`.

    A uniform load on a whole beam becomes its `mass` per length. Any other is shared between its member's nodes by the
    lever rule. Gravity is passed over, as what it weighs has mass already.

    Args:
        model: Its loads have cases. Down is against its `up`, or against y.
        cases: A factor by load case, such as `{"dead": 1.0, "live": 0.3}`; or the name of a combination.
        g: The acceleration of gravity, in the model's units.
    """
    require_number("g", g, positive=True)
    combined = model.combined(cases)
    weights = [load for load in combined.loads if not isinstance(load, Gravity | Temperature)]
    check_numbers(frame := pack(dataclasses.replace(combined, loads=weights)))
    if "arc" in frame.members:
        raise ModelError("masses_from_loads takes straight members only. Give an arc its mass.")
    at_nodes: dict[str, Any] = {}
    along: dict[str, Any] = {}
    for is_node, index, weight in _weights(frame, "xyz".index(model.up or "y")):
        masses, name = (at_nodes, frame.names.nodes[index]) if is_node else (along, frame.names.members[index])
        masses[name] = masses.get(name, 0.0) + weight / g
    for name, mass in (*at_nodes.items(), *along.items()):
        if not is_traced(mass) and mass < 0:
            raise ModelError(f'the loads at "{name}" act upwards in all, and would make a negative mass.')

    def with_mass(old: Any, more: Any) -> Any:
        if not isinstance(old, Mapping):
            return more if old is None else old + more
        return {**old} | {dof: old.get(dof, 0.0) + more for dof in DOFS[model.dimension][: model.dimension]}

    members = {
        name: dataclasses.replace(model.members[name], mass=with_mass(model.members[name].mass, mass))
        for name, mass in along.items()
    }
    masses = {name: with_mass(model.masses.get(name), mass) for name, mass in at_nodes.items()}
    supports = {node: dataclasses.replace(support, settle={}) for node, support in model.supports.items()}
    return dataclasses.replace(
        combined, members=model.members | members, supports=supports, loads=[], masses=model.masses | masses
    )


def _weights(frame: Frame, up: int) -> Iterator[tuple[bool, int, Any]]:
    """Whether each is on a node or, per length, on a member; the index of that; and the weight."""
    layout, (nodal, points, lines), lengths = frame.layout, frame.loads, geometry.lengths(frame)

    def downwards(table: NumberTable) -> list[Any]:
        rising = geometry.direction_cosines(frame)[:, up, geometry.owners(getattr(layout, table.name))]
        return [-(force * rising).sum(0) for force, _ in geometry.local_components(frame, table)]

    for load, force in zip(layout.nodal_loads, nodal["f" + "xyz"[up]], strict=True):
        yield True, load.on, -force
    for load, weight, xi in zip(layout.point_loads, *downwards(points), geometry.point_positions(frame), strict=True):
        yield from (
            (True, node, weight * share) for node, share in zip(layout.ends[load.on], (1 - xi, xi), strict=True)
        )
    is_part = lines.given("start") | lines.given("end")
    stays = ~(frame.members.given("taper.A") | frame.members.given("bar"))
    rows = zip(layout.line_loads, *downwards(lines), *geometry.line_positions(frame), is_part, strict=True)
    for load, first, last, start, end, is_partial in rows:
        if stays[load.on] and not is_partial:
            uniform = namespace(first, last).minimum(first, last)
            yield False, load.on, uniform
            first, last = first - uniform, last - uniform
        span = (end - start) * lengths[load.on]
        whole, far = span * (first + last) / 2, span * (first * (2 * start + end) + last * (start + 2 * end)) / 6
        yield from ((True, node, weight) for node, weight in zip(layout.ends[load.on], (whole - far, far), strict=True))
