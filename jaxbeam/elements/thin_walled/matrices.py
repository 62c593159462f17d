"""The 14 × 14 matrices of Aida and Iwasa's element, for research."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbeam.elements.thin_walled import packing
from jaxbeam.elements.thin_walled.mechanics import Stresses
from jaxbeam.errors import ModelError, unknown
from jaxbeam.model import profiles
from jaxbeam.model.checks import check_numbers, check_space_sections
from jaxbeam.model.frame import Frame
from jaxbeam.model.loads import LineLoad, PointLoad
from jaxbeam.model.member import Member
from jaxbeam.model.model import Model
from jaxbeam.model.packing import pack
from jaxbeam.model.section import Section
from jaxbeam.numerics.arrays import Number, tree_take
from jaxbeam.runtime.compiling import compiled
from jaxbeam.runtime.settings import require_float64

_RESULTANTS = ("N", "V", "Vz", "T", "My", "M", "B")
_TERMS = 8


class ElementMatrices(NamedTuple):
    """The end forces are (`stiffness` + `initial_stress` − `follower` − ω² `mass`) times the end displacements.

    Those are ux uy uz rx ry rz warp at the start and then at the end, in local axes at the centroid.
    """

    mass: Float[Array, "14 14"]
    stiffness: Float[Array, "14 14"]
    initial_stress: Float[Array, "14 14"]
    follower: Float[Array, "14 14"]


def thin_walled_matrices(
    section: Section,
    length: Number,
    *,
    stresses: Mapping[str, ArrayLike | Sequence[Number]] | None = None,
    loads: Sequence[LineLoad | PointLoad] = (),
    foundation: Number | None = None,
    rotary_inertia: bool = False,
) -> ElementMatrices:
    """The matrices of a straight thin-walled element: linear in its stretch, and cubic in bending and twist.

    Args:
        section: With G, J and Iy.
        length: It lies along x.
        stresses: The initial stress resultants by name, from N V Vz T My M B, with the signs of a space state's. Each
            is a number, or values at equal steps from the start to the end, through which a polynomial is laid.
        loads: On the element, whichever member they name. They give the follower matrix and the terms of load height.
            They do not add to `stresses`, which should be in equilibrium with them.
        foundation: Winkler modulus along y.
        rotary_inertia: Count the inertia of bending rotations and of warping.
    """
    require_float64()
    for key in set(stresses or ()) - set(_RESULTANTS):
        raise ModelError(f"stresses: {unknown('resultant', key, _RESULTANTS)}")
    if not all(isinstance(load, LineLoad | PointLoad) for load in loads):
        raise ModelError("the loads on an element must be a LineLoad or a PointLoad each.")
    section = dataclasses.replace(section, Cw=0.0) if isinstance(section, Section) and section.Cw is None else section
    members = {"element": Member("start", "end", section, foundation=foundation)}
    local_loads = [dataclasses.replace(load, member="element", local=True) for load in loads]
    frame = pack(Model({"start": (0.0, 0.0, 0.0), "end": (length, 0.0, 0.0)}, members, loads=local_loads))
    check_space_sections(frame)
    if "untwisted" in frame.members or "drawn" in frame.members:
        raise ModelError("the paper's element needs a J that is positive, and a section that is not as_drawn.")
    if profiles.tapers(frame) or "As" in frame.members or "Asz" in frame.members:
        raise ModelError("the paper's element cannot honour a taper or a shear area. Remove it, or use an analysis.")
    valid = check_numbers(frame) & (length > 0)
    if valid is False or valid is np.False_:
        raise ModelError(f"length must be positive, not {length:g}.")
    samples = [jnp.atleast_1d(jnp.asarray((stresses or {}).get(key, 0.0), float)) for key in _RESULTANTS]
    return _matrices(frame, samples, valid, rotary_inertia=bool(rotary_inertia))


@compiled
def _matrices(frame: Frame, samples: list[Array], valid: Any, *, rotary_inertia: bool) -> ElementMatrices:
    members = packing.thin_walled_members(frame, _TERMS, 1)
    element = tree_take(members.elements, 0)
    derivatives, xi = element.sample(element.gauss).derivatives, element.gauss.xi(element.finest)

    def along(values: Array) -> Array:
        return jnp.polyval(np.linalg.inv(np.vander(np.linspace(0, 1, len(values)))) @ values, xi)

    (axial, shear, shear_z, torque, about_y, about_z, bimoment), section = map(along, samples), element.section
    moment = jnp.stack([torque + section.ys * shear_z + section.zs * shear, about_y, about_z], axis=1)
    force = jnp.stack([axial, -shear, shear_z], axis=1)
    initial = element.geometric_stiffness(derivatives, Stresses(force, moment, bimoment))

    terms = [packing.line_terms(frame, members, derivatives[None])[0]] if frame.layout.line_loads else []
    terms += [packing.point_terms(frame, members)] if frame.layout.point_loads else []
    height, follower = (sum((term[i].sum(0) for term in terms), 0 * initial) for i in (1, 2))
    whole = element.mass(derivatives, rotary_inertia), element.stiffness(derivatives), initial + height, follower
    # The bubbles are hierarchical, so the element without them is the leading block.
    return ElementMatrices(*(jnp.where(valid, 1.0, jnp.nan) * matrix[:14, :14] for matrix in whole))
