"""The shift of ω² that makes the stiffness of a free frame definite."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, member_masses, nodal_masses

_SOFT = 20.0  # the suspension, over EI/L³ of the softest section. A free beam has 500.
_RIGID = 1e-3  # of the shift: a lower eigenvalue is that of a rigid body


def suspension(frame: Frame) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """A shift that is well below the first elastic eigenvalue, and the stiffness that gives the rigid body that."""
    mass = member_masses(frame) @ geometry.lengths(frame) + nodal_masses(frame)[: frame.layout.dimension].max(0).sum()
    of = frame.members
    least = jnp.minimum(of["I"], of["Iy"]) if frame.layout.dimension == 3 else of["I"]
    stiffness = _SOFT * (of["E"] * least).min() / geometry.extent(frame) ** 3
    return stiffness / mass, stiffness


def unshifted(values: Float[Array, " mode"], shift: Float[Array, ""]) -> Float[Array, " mode"]:
    return jnp.where(values < (1 + _RIGID) * shift, 0.0, values - shift)
