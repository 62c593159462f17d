"""Whether the series on the pieces have resolved what the members' exact solutions do not hold."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.elements.prismatic.geometric import wagner_stiffness
from jaxbeam.elements.prismatic.member import ByStrain, Members, Stresses
from jaxbeam.elements.prismatic.pieces import Series, projected, sampled


def tail_energy(members: Members, forces: ByStrain) -> Float[Array, " member"]:
    """The strain energy that the last two terms of these forces cause."""
    sections, pieces = members.sections, members.pieces
    parts = [(forces.axial, sections.EA, 1.0), (forces.bending, sections.EI, members.bending.pivots[-2:])]
    if members.warping:
        parts.append((forces.twist, sections.ECw, members.warping.pivots[-2:]))
    elif sections.space:
        parts.append((forces.twist, members.torsion, 1.0))
    return sum((pieces.product(last[-2:], last[-2:] / pivots) / rigidity).sum(0) for last, rigidity, pivots in parts)  # pyright: ignore[reportReturnType]


def layer_energy(members: Members, stresses: Stresses, strains: ByStrain) -> Float[Array, " member"]:
    """At most what the geometric stiffness misses, where a boundary layer is too thin for the series of the slope."""
    pieces, terms = members.pieces, members.terms
    bending, twist = members.tension or (0.0, 0.0)

    def missed(stiffness: Series, held: Any, rates: Series, tails: Array) -> Array:
        rest = stiffness - pieces.series(pieces.spread(held + 0 * pieces.span), terms)
        greatest = (abs(rest) * np.sqrt(2 * np.arange(terms) + 1)[:, None, None]).sum(0)
        beyond = (rates[-2:] ** 2 / tails[-2:]).sum(0) * pieces.length**3 / (4 * (2 * terms - 1) ** 2)
        return pieces.total(greatest * beyond).sum(0)

    energy = missed(stresses.axial, bending, strains.bending, jnp.asarray(members.bending.tails))
    if members.warping:
        wagner = projected(wagner_stiffness(members, sampled(stresses, terms)), terms)
        energy += missed(wagner, twist, strains.twist, members.warping.tails)
    return energy
