"""The yield condition of a section, as a margin: the unused fraction of its plastic moment, or a bar's squash load."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbeam.elements.beam import Beam
from jaxbeam.elements.state_vector import Values
from jaxbeam.model import profiles
from jaxbeam.model.frame import Frame
from jaxbeam.numerics.arrays import Lanes, divide
from jaxbeam.numerics.piecewise import Piecewise

# The reduced plastic moment over the full one, from the axial force over the squash load.
INTERACTIONS = {
    "rectangle": lambda n: 1 - n**2,
    "i_beam": lambda n: jnp.minimum(1.0, 1.18 * (1 - abs(n))),
    "linear": lambda n: 1 - abs(n),
}

ByMember = Float[Array, "member *lanes"]


class Demand(NamedTuple):
    """On a section, in fractions of its plastic moment."""

    ratio: Lanes  # of its moment, or of a bar's axial force
    reduction: Lanes  # the reduced plastic moment, under the axial force

    def margin(self, sign: Lanes) -> Lanes:
        return self.reduction - sign * self.ratio


class Strength(eqx.Module):
    Mp: ByMember
    Np: ByMember | None  # zero for a bar that stays elastic
    tapers: tuple[Piecewise | None, Piecewise | None]  # of these two
    is_bar: Bool[Array, "member *lanes"] | None
    hardening: ByMember | None  # a radian, or a unit of a bar's strain
    rotation_limit: ByMember | None
    interaction: str | None = eqx.field(static=True)

    @staticmethod
    def of(frame: Frame, interaction: str | None, hardening: Array | None, limit: Array | None) -> "Strength":
        members, is_bar = frame.members, frame.members.given("bar")
        needs_squash_load = "Np" in members and (interaction is not None or is_bar.any())
        Np = jnp.where(members.given("Np"), members["Np"], 0.0) if needs_squash_load else None
        Mp_taper, Np_taper = (profiles.profile(frame, f) if profiles.tapers(frame, f) else None for f in ("Mp", "Np"))
        tapers = (Mp_taper, Np_taper if needs_squash_load else None)
        bars = jnp.asarray(is_bar) if is_bar.any() else None
        return Strength(jnp.where(is_bar, 1.0, members["Mp"]), Np, tapers, bars, hardening, limit, interaction)

    @property
    def is_uniform(self) -> bool:
        """Whether a margin follows the moment alone."""
        return self.Np is None and self.is_bar is None and self.tapers[0] is None

    @property
    def bars(self) -> Bool[Array, "member *lanes"]:
        return jnp.zeros(self.Mp.shape, bool) if self.is_bar is None else self.is_bar

    def plastic_moment(self, xi: Lanes) -> Lanes:
        taper = self.tapers[0]
        return self.Mp * (jnp.ones_like(xi) if taper is None else taper.at(jnp.clip(xi, -0.5, 1.5)))

    def capacity(self, xi: Lanes, length: ByMember) -> Lanes:
        """The work of a unit of plastic rotation, or of a bar's plastic strain."""
        return jnp.where(self.bars, 0.0 if self.Np is None else self.Np * length, self.plastic_moment(xi))

    def stiffness(self, beam: Beam) -> ByMember:
        """About the rate of that work with the rotation, or the strain, while the member is elastic."""
        return jnp.where(self.bars, beam.section.EA * beam.length, beam.section.EI / beam.length)

    def demand(self, values: Values, xi: Lanes) -> Demand:
        axial, moment, taper = values[0], values[2], self.tapers[1]
        ratio, one = moment / self.plastic_moment(xi), jnp.ones_like(moment)
        n = 0 * axial if self.Np is None else divide(axial, self.Np * (1.0 if taper is None else taper.at(xi)))
        reduction = one if self.interaction is None else INTERACTIONS[self.interaction](n)
        if self.is_bar is None:
            return Demand(ratio, reduction)
        return Demand(jnp.where(self.is_bar, n, ratio), jnp.where(self.is_bar, one, reduction))

    def hardened(self, margin: Lanes, sign: Lanes, rotation: Lanes) -> Lanes:
        """The hardening is linear and kinematic."""
        return margin if self.hardening is None else margin + self.hardening * sign * rotation
