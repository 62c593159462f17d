"""Links between nodes."""

from typing import Any

import equinox as eqx

from jaxbeam.model.fields import FrozenDict, floats, name_of, words
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import Number
from jaxbeam.runtime.records import Record


def _names(nodes: Any) -> tuple[str, ...]:
    return tuple(map(name_of, words(nodes)))


def _flag_or_words(rigid: Any) -> bool | tuple[str, ...]:
    return rigid if isinstance(rigid, bool) else words(rigid)


class Link(Record):
    """Nodes that move as one rigid body, or two nodes with springs and dampers between them, in global axes.

    Attributes:
        nodes: Their names. A node may belong to links alone, as the centre of a floor does.
        rigid: True, or the degrees of freedom in which they are one body: `["ux", "uz", "ry"]` is a floor if y is up.
        springs: Stiffness by degree of freedom, against the difference of two nodes' displacements.
        dampers: Viscous coefficients by degree of freedom, against the difference of two nodes' velocities.
    """

    nodes: tuple[str, ...] = eqx.field(converter=_names, static=True)
    rigid: bool | tuple[str, ...] = eqx.field(default=False, converter=_flag_or_words, static=True)
    springs: dict[str, Number] = eqx.field(default_factory=FrozenDict, converter=floats)
    dampers: dict[str, Number] = eqx.field(default_factory=FrozenDict, converter=floats)

    def rigid_dofs(self, dimension: int) -> tuple[str, ...]:
        return DOFS[dimension][:6] * self.rigid if isinstance(self.rigid, bool) else self.rigid
