"""Supports, and the names of degrees of freedom."""

import equinox as eqx

from jaxbeam.model.fields import FrozenDict, floats, words
from jaxbeam.numerics.arrays import Number
from jaxbeam.runtime.records import Record

# By the number of coordinates of a node.
DOFS = {2: ("ux", "uy", "rz"), 3: ("ux", "uy", "uz", "rx", "ry", "rz", "warp")}
SUPPORT_KINDS = {"fixed": DOFS[3], "pinned": ("ux", "uy", "uz"), "roller": ("uy",)}


class Support(Record):
    """What holds a node.

    Attributes:
        fix: The degrees of freedom held rigidly, or one of "fixed", "pinned" and "roller".
        springs: Stiffness by degree of freedom. Springs keep their direction.
        settle: Movement of the ground by degree of freedom, under a rigid hold or a spring.
        angle: Turns the support's axes anticlockwise about z. The other fields are in those axes.
        one_way: Such as "+uy": the support can push only that way. It is rigid, unless `springs` has that freedom.
        case: The load case of the settlement.
    """

    fix: tuple[str, ...] = eqx.field(default=(), converter=words, static=True)
    springs: dict[str, Number] = eqx.field(default_factory=FrozenDict, converter=floats, kw_only=True)
    settle: dict[str, Number] = eqx.field(default_factory=FrozenDict, converter=floats, kw_only=True)
    angle: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    one_way: tuple[str, ...] = eqx.field(default=(), converter=words, static=True, kw_only=True)
    case: str | None = eqx.field(default=None, static=True, kw_only=True)

    @property
    def senses(self) -> dict[str, float]:
        """The sign of the reaction, for each degree of freedom that is held one way."""
        return {word[1:]: 1.0 if word[0] == "+" else -1.0 for word in self.one_way}

    def fixed(self, dimension: int, up: str | None = None) -> tuple[str, ...]:
        """The degrees of freedom held rigidly, both ways, in a plane (2) or space (3) model."""
        kinds = SUPPORT_KINDS | {"roller": (f"u{up}",)} if up else SUPPORT_KINDS
        named = {dof for word in self.fix for dof in kinds.get(word, (word,))}
        return tuple(dof for dof in DOFS[dimension] if dof in named and dof not in self.senses)
