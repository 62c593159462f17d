"""The properties of the members' sections at mid-length, and their tapers."""

import copy
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.elements.prismatic.flexure import ByDirection
from jaxbeam.elements.prismatic.pieces import AtPoints, Pieces, Series, projected, quadrature_points, sampled
from jaxbeam.elements.thin_walled.member import TAPERS
from jaxbeam.elements.thin_walled.packing import LEAST_DECAY
from jaxbeam.model.frame import BAR_RIGIDITY, Frame, Layout
from jaxbeam.numerics.arrays import divide
from jaxbeam.numerics.segments import gathered

# The most compression that goes into the exact solution, over the Euler load; and in torsion, over GJ.
_MOST_COMPRESSION = 0.8
_STOCKY = 1e-3  # I over A L²


class Tension(NamedTuple):
    """The part of the geometric stiffness that the members' exact solutions hold."""

    bending: ByDirection
    twist: ByDirection | None


def is_tapered(layout: Layout) -> Bool[np.ndarray, " member"]:
    return np.any([layout.given("members", f"taper.{field}") for field in TAPERS], axis=0)


class Sections:
    """The members' properties, each by direction and member."""

    def __init__(self, frame: Frame, span: Float[Array, " member"], contact: Any = None) -> None:
        of, self.directions = frame.members, frame.layout.dimension - 1
        self.space, self.warps = self.directions == 2, frame.layout.warps

        def both(*names: str) -> ByDirection:
            return jnp.stack([of[name] for name in names[: self.directions]])

        self.EA, self.EI, self.GJ = of["E"] * both("A"), of["E"] * both("I", "Iy"), of["G"] * both("J")
        # Whether each member bends, twists, and is slack; or None, if all do the first two and none can be the last.
        self.bends: Any = ~of.given("bar") if "bar" in of else None
        self.twists = None if frame.layout.twists.all() else frame.layout.twists
        self.slack = contact.slack if contact is not None and "slackens" in of else None
        if self.bends is not None:
            # A bar's rigidities serve only as scales.
            self.EI, self.GJ = (a * np.where(self.bends, 1.0, _STOCKY / BAR_RIGIDITY) for a in (self.EI, self.GJ))
        self.ECw = of["E"] * both("Cw") + self.GJ * (LEAST_DECAY * span) ** 2
        shears = any(name in of for name in ("As", "Asz")[: self.directions])
        self.shear_flexibility: Any = divide(1.0, of["G"] * both("As", "Asz")) if shears else None
        # How far a twist moves the centroid, along each direction.
        is_eccentric = self.space and "shear_centre.y" in of
        self.eccentricity = jnp.stack([of["shear_centre.z"], -of["shear_centre.y"]]) if is_eccentric else None
        self.wagner = both("wagner.y", "wagner.z") if "wagner.y" in of else None
        self.wagner_warping = both("wagner_warping") if self.warps and "wagner_warping" in of else None
        self.mass, self.rotary = of["density"] * both("A"), of["density"] * both("I", "Iy") * ~of.given("bar")
        self.added_mass = of.get("mass")
        self.warping_inertia = of["density"] * both("Cw")
        self.foundation: Any = of.get("foundation")
        self.layer = of.get("foundation_shear")
        self.profiles = {field: profile for field, profile in frame.profiles.items() if field in TAPERS}
        self.uplift = (contact.starts_lifted, contact.edges) if contact is not None and len(contact.edges) else None
        # A taper may be far weaker than its middle.
        self._most_compression = _MOST_COMPRESSION * ~is_tapered(frame.layout)

    def of(self, members: Int[np.ndarray, " chosen"]) -> Self:
        chosen = copy.copy(self)
        vars(chosen).update(jax.tree.map(lambda a: gathered(a, members) if np.ndim(a) else a, vars(self)))
        return chosen

    def bearing_modulus(self, pieces: Pieces) -> Float[Array, " piece"]:
        """That of the foundation, and zero where a member has lifted off it."""
        if self.uplift is None:
            return pieces.spread(self.foundation)
        modulus, (lifted, edges) = pieces.spread(self.foundation), map(pieces.spread, self.uplift)
        return jnp.where(lifted ^ ((edges < pieces.start + pieces.dxi / 2).sum(0) % 2 == 1), 0.0, modulus)

    @property
    def gyration(self) -> ByDirection:
        """The square of the polar radius about the shear centre."""
        return self.EI.sum(0) / self.EA + (0.0 if self.eccentricity is None else (self.eccentricity**2).sum(0))

    def tension(self, axial: ByDirection, span: Float[Array, " member"]) -> Tension:
        """What the exact solutions can hold of these axial forces. The rest is left to the geometric stiffness."""
        bending = jnp.maximum(axial, -self._most_compression * np.pi**2 * self.EI / span**2)
        if self.shear_flexibility is not None:
            bending = jnp.where(self.shear_flexibility > 0, 0.0, bending)
        twist = jnp.maximum(axial * self.gyration, -self._most_compression * self.GJ) if self.space else None
        return Tension(bending, twist)


class Tapers:
    """The ratios of the properties to those at mid-length, at the pieces' quadrature points."""

    def __init__(self, sections: Sections, pieces: Pieces, terms: int) -> None:
        self._sections, self._pieces, self._terms, self._ratios = sections, pieces, terms, {}
        if not (profiles := sections.profiles):
            return
        # All the fields at once, which is quicker to trace.
        size = np.max([profile.coefficients.shape[:2] for profile in profiles.values()], axis=0).tolist()
        padded = (profile.padded(*size).of(pieces.owner) for profile in profiles.values())
        xi = pieces.start + pieces.dxi * quadrature_points(terms)[:, None, None]
        ratios = jax.tree.map(lambda *parts: jnp.stack(parts, axis=-2), *padded).at(xi)
        self._ratios = dict(zip(profiles, jnp.split(ratios, len(profiles), axis=1), strict=True))

    def ratio(self, *fields: str) -> AtPoints | None:
        """Of a field for each direction. None if none of them tapers."""
        fields = fields[: self._sections.directions]
        given = [self._ratios[field] for field in fields if field in self._ratios]
        return jnp.hstack([self._ratios.get(field, jnp.ones_like(given[0])) for field in fields]) if given else None

    def times(self, series: Series, *fields: str, power: int = 1) -> Series:
        ratio = self.ratio(*fields)
        return series if ratio is None else projected(ratio**power * sampled(series, self._terms), self._terms)

    def excess(self, series: Series, *fields: str) -> Series:
        """What `times` adds. It is exactly zero in a uniform member."""
        ratio = self.ratio(*fields)
        return 0 * series if ratio is None else projected((ratio - 1) * sampled(series, self._terms), self._terms)

    def gyration(self) -> AtPoints:
        sections, spread = self._sections, self._pieces.spread
        area, bending = (1.0 if ratio is None else ratio for ratio in (self.ratio("A"), self.ratio("I", "Iy")))
        if not self._ratios:
            return spread(sections.gyration)
        change = spread(sections.EI / sections.EA) * (bending / area - 1 + jnp.zeros((1, 1, 1)))
        return spread(sections.gyration) + change.sum(1, keepdims=True)
