"""Warnings about a model that is valid, but is probably not what its author meant."""

import math
from collections.abc import Iterator

from jaxbeam.errors import ModelWarning, is_silenced, warn
from jaxbeam.model.coincidence import coincidences
from jaxbeam.model.geometry import PARALLEL
from jaxbeam.model.model import Model
from jaxbeam.numerics.arrays import is_traced

_NEARLY_ALONG_Z = math.radians(5)
_MOST_OF_A_KIND = 10


def warn_if_suspicious(model: Model) -> None:
    """Its numbers must have passed their checks. Those that are traced are passed over."""
    if is_silenced(ModelWarning):
        return
    for kind in (
        [f"{coincidence}." for coincidence in coincidences(model)],
        list(_members_near_z(model)),
        list(_degrees(model)),
    ):
        shown, more = kind[:_MOST_OF_A_KIND], len(kind) - _MOST_OF_A_KIND
        if more > 0:
            shown[-1] += f" The model has {more} more like this."
        for message in shown:
            warn(message, ModelWarning)


def _members_near_z(model: Model) -> Iterator[str]:
    """The default local z is global z made normal to the member, so near that axis it follows the member's lean."""
    for name, member in model.members.items() if model.dimension == 3 else ():
        start, end = model.nodes[member.start], model.nodes[member.end]
        if member.z_axis is not None or any(map(is_traced, start + end)):
            continue
        x, y, z = (float(b) - float(a) for a, b in zip(start, end, strict=True))
        if PARALLEL < (lean := math.atan2(math.hypot(x, y), abs(z))) <= _NEARLY_ALONG_Z:
            yield (
                f'member "{name}" is {math.degrees(lean):.2g} degrees off global z and has no z_axis, so the way that '
                "it leans decides how its section is turned. Give it a z_axis: (1, 0, 0) is that of a member along z."
            )


def _degrees(model: Model) -> Iterator[str]:
    for node, support in model.supports.items():
        if support.angle is not None and not is_traced(support.angle) and abs(float(support.angle)) > 2 * math.pi:
            yield (
                f'support at "{node}": angle is {support.angle:g}, more than a whole turn. Angles are in radians: '
                f"{support.angle:g} degrees is {math.radians(support.angle):.6g}."
            )
