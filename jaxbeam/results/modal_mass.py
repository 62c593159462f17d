"""The masses of modes, by quadrature of their fields, whichever solver found them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.elements.prismatic.pieces import divided
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, member_masses, nodal_masses
from jaxbeam.numerics import legendre, rotations
from jaxbeam.results.state import Shape

_POINTS = 12  # of a stretch, which may hold two half waves


class ModalMasses(NamedTuple):
    matrix: Float[Array, "mode mode"]  # Φᵀ M Φ
    loads: Float[Array, "axis mode"]  # Φᵀ M r, for a translation along each axis


class _Points(NamedTuple):
    member: np.ndarray
    xi: Float[Array, " point"]
    weights: Float[Array, " point"]

    def ratio(self, frame: Frame, field: str) -> Array | float:
        return frame.profiles[field].of(self.member).at(self.xi) if field in frame.profiles else 1.0

    def masses(self, frame: Frame) -> Float[Array, " point"]:
        return self.weights * member_masses(frame)[self.member] * self.ratio(frame, "A")


def _points(frame: Frame, stretches: int) -> _Points:
    pieces = divided(frame, np.full(len(frame.layout.members), max(stretches, 8 * bool(frame.profiles))))[0]
    at, weights = (values[:, None] for values in legendre.gauss(_POINTS))
    return _Points(
        np.tile(pieces.owner, _POINTS), (pieces.start + pieces.dxi * at).ravel(), (pieces.length * weights).ravel()
    )


def mass_along_axes(frame: Frame) -> Float[Array, " axis"]:
    """The axes differ only if a point mass is given by degree of freedom."""
    return _points(frame, 1).masses(frame).sum() + nodal_masses(frame)[: frame.layout.dimension].sum(1)


def modal_masses(shapes: Shape, about: Shape | None, *, rotary_inertia: bool) -> ModalMasses:
    """The `shapes` are on their first axis, and may be motions `about` a deflected state."""
    frame, count = jax.tree.map(lambda a: a[0], shapes.frame), len(shapes.status)
    of, axes, members = frame.members, frame.layout.dimension, len(frame.layout.members)
    # A foundation raises the frequencies, and confines a mode to short waves.
    waves = max(2 + count // members, 2 * min(count, 8)) if members < 10 else 2 + count // members
    points = _points(frame, waves * (4 if "foundation" in of else 1))
    values = jax.vmap(lambda fields: fields.along(jnp.asarray(points.member), points.xi))(shapes.fields)
    masses, at_nodes = points.masses(frame), nodal_masses(frame)
    moves = jnp.stack([getattr(values, f"u{axis}") for axis in "xyz"[:axes]], axis=1)
    nodes = shapes.node_displacements[:, : len(at_nodes)]

    density = points.weights * (of["density"] * ~of.given("bar"))[points.member]
    about_y, about_z = (density * of[field][points.member] * points.ratio(frame, field) for field in ("Iy", "I"))
    parts = [(moves, masses)]
    if axes == 3:
        spins = jnp.stack([values.rx, values.ry, values.rz])
        if about is not None:
            base = about.fields.along(jnp.asarray(points.member), points.xi)
            spins += rotations.sweep(-jnp.stack([base.rx, base.ry, base.rz])[:, None], spins)
            turns = nodes[:, 3:].swapaxes(0, 1)
            nodes = nodes.at[:, 3:].add(rotations.sweep(-about.node_displacements[3:6, None], turns).swapaxes(0, 1))
        local = jnp.einsum("ijp,jmp->mip", geometry.axes_at(frame, points.member, points.xi), spins)
        parts.append((local, jnp.stack([about_y + about_z, rotary_inertia * about_y, rotary_inertia * about_z])))
        parts += [(values.warp[:, None], density * of["Cw"][points.member])] * rotary_inertia
    elif rotary_inertia:
        parts.append((values.rz[:, None], about_z))
    matrix = sum(jnp.einsum("aip,bip->ab", part * weights, part) for part, weights in (*parts, (nodes, at_nodes)))
    return ModalMasses(matrix, ((moves * masses).sum(-1) + (nodes * at_nodes).sum(-1)[:, :axes]).T)  # pyright: ignore[reportArgumentType]
