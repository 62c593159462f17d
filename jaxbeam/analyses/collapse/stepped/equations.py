"""A frame of exact beam-columns with plastic kinks in them, while its set of hinges stays the same.

The unknowns are the joints' displacements, each member's forces at its start, the turns of the hinges and the load. The
equations are the joints' equilibrium, the fit of each member's far end, and each hinge's strength. Both are scaled so
that they do work on each other: with the axial forces held, the Jacobian is symmetric.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.analyses.joints import joints, numbering
from jaxbeam.analyses.shooting.equations import Structure, Unknowns, joint_residual
from jaxbeam.elements.beam_column.hinged import Hinged, Kinks
from jaxbeam.elements.beam_column.member import Theory
from jaxbeam.elements.beam_column.unrolled import Unrolled, unrolled
from jaxbeam.elements.cut import Cut
from jaxbeam.elements.packing import marked_beams
from jaxbeam.model import geometry, profiles
from jaxbeam.model.packing import Frame
from jaxbeam.numerics.arrays import Lanes

# The share of the plastic moment that is left, from the share of the squash load.
INTERACTIONS = {
    "rectangle": lambda n: 1 - n**2,
    "i_beam": lambda n: jnp.minimum(1.0, 1.18 * (1 - abs(n))),
    "linear": lambda n: 1 - abs(n),
}
ORDER = 16
IDLE = -1

Vector = Float[Array, " unknown"]


class Rules(NamedTuple):
    second_order: bool
    interaction: str | None
    pieces: int

    @property
    def feel_axial_force(self) -> bool:
        return self.second_order or self.interaction is not None


class Kinked(NamedTuple):
    """The kinks so far, and which of them are hinges. A kink that is not in use lies nowhere."""

    place: Float[Array, "kink member"]
    angle: Float[Array, "kink member"]
    hinges: Int[Array, " slot"]  # kinks, by their flat index
    sign: Float[Array, " slot"]  # of the moment, and zero if the slot is idle
    holding: Bool[Array, ""]  # the constant loads are coming on

    @property
    def members(self) -> Int[Array, " slot"]:
        return self.hinges % self.place.shape[1]

    def of_hinges(self, values: Float[Array, "kink member"]) -> Float[Array, " slot"]:
        return values.ravel()[self.hinges]


class Posed(eqx.Module):
    frame: Frame
    rules: Rules = eqx.field(static=True)

    @property
    def units(self) -> tuple[Array, Array, Array]:
        """A length, a moment and a turn."""
        frame = lax.stop_gradient(self.frame)
        members, lengths = frame.members, geometry.lengths(frame)
        return lengths.mean(), members["Mp"].mean(), jnp.median(members["Mp"] * lengths / members["E"] / members["I"])

    @property
    def sections(self) -> tuple[int, int]:
        """Where the forces, and then the turns, begin among the unknowns."""
        free = numbering(self.frame.layout).size
        return free, free + 3 * len(self.frame.layout.members)

    def scales(self, slots: int) -> Vector:
        """Of the unknowns but the load."""
        (length, moment, turn), dofs = self.units, numbering(self.frame.layout)
        moves = np.isin(np.arange(dofs.size), dofs.at_nodes[:2])
        forces = jnp.repeat(moment / jnp.stack([length, length, 1.0]), len(self.frame.layout.members))
        return jnp.concatenate([turn * jnp.where(moves, length, 1.0), forces, jnp.full(slots, turn)])

    def turned(self, kinked: Kinked, z: Vector) -> Kinked:
        """With the hinges' turns added to their kinks."""
        turns = kinked.sign * z[self.sections[1] : -1] * self.units[2]
        return kinked._replace(angle=kinked.angle.ravel().at[kinked.hinges].add(turns).reshape(kinked.angle.shape))

    def strength(self, field: str, member: Int[Array, "..."], place: Lanes) -> Lanes:
        size = self.frame.members[field][member]
        return (
            size * profiles.profile(self.frame, field).of(member).at(place)
            if profiles.tapers(self.frame, field)
            else size
        )

    def margin(self, member: Int[Array, "..."], place: Lanes, moment: Lanes, axial: Lanes) -> Lanes:
        """The strength that is left for a positive moment, in plastic moments."""
        rule = self.rules.interaction
        left = 1.0 if rule is None else INTERACTIONS[rule](axial / self.strength("Np", member, place))
        return left - moment / self.strength("Mp", member, place)


class Loaded(NamedTuple):
    rows: Vector
    pieces: Unrolled
    moments: Float[Array, " slot"]  # at the hinges


def weights(kinked: Kinked, z: Vector) -> Float[Array, "2"]:
    """Of the constant loads, and of the others."""
    return jnp.where(kinked.holding, jnp.stack([z[-1], 0.0]), jnp.stack([1.0, z[-1]]))


def displaced(
    posed: Posed, kinked: Kinked, z: Vector, slack: Array | None = None
) -> tuple[Structure, Unknowns, Unrolled]:
    frame, (first, second), members = posed.frame, posed.sections, kinked.place.shape[1]
    gain = jnp.full(members, 1.0 * posed.rules.second_order)
    marks = jnp.concatenate([kinked.place, profiles.graded_marks(frame, posed.rules.pieces)])
    theory = functools.partial(Hinged, theory=Theory(gain, gain), kinks=Kinks(gain[None], gain[None]), order=ORDER)
    beam, numbers = marked_beams(frame, theory, marks)
    structure = Structure(frame.layout, beam, joints(frame)._replace(gain=gain[0])).scaled(*weights(kinked, z))
    kinks = Kinks(posed.turned(kinked, z).angle, numbers[: len(kinked.place)])
    beam = dataclasses.replace(structure.beam, kinks=kinks, slack=slack)  # pyright: ignore[reportCallIssue]

    free, forces, _ = jnp.split(z[:-1] * posed.scales(len(kinked.hinges)), [first, second])
    at_ends = structure.joints.turn_ends(
        frame.layout, structure.joints.displacements(frame.layout, free)[0], to_global=True
    )
    start = jnp.concatenate([at_ends[:3], forces.reshape(3, -1)])
    end, pieces = unrolled(beam, Cut(*start), ORDER)
    return Structure(frame.layout, beam, structure.joints), Unknowns(start[None], jnp.stack(end), free), pieces


def loaded(posed: Posed, kinked: Kinked, z: Vector, held: Vector | None = None) -> Loaded:
    """The axial forces are those of `held`. It equals `z`, and is there for derivatives that leave it out."""
    forces = ((z - (z if held is None else held))[:-1] * posed.scales(len(kinked.sign)))[slice(*posed.sections)]
    slack = jnp.sum(jnp.stack(geometry.start_tangents(posed.frame)) * forces.reshape(3, -1)[:2], axis=0)
    structure, unknowns, pieces = displaced(posed, kinked, z, slack)
    misfit, imbalance = joint_residual(structure, unknowns)
    (_, moment_unit, turn_unit), member, place = posed.units, kinked.members, kinked.of_hinges(kinked.place)
    beyond = kinked.of_hinges(structure.beam.kinks.number) + 1  # pyright: ignore[reportAttributeAccessIssue]
    moment, axial = pieces.moment[0, beyond, member], pieces.axial[0, beyond, member]
    axial -= slack[member]
    place = jnp.where(kinked.sign == 0, 0.5, place)
    spare = posed.margin(member, place, kinked.sign * moment, axial) * lax.stop_gradient(
        posed.strength("Mp", member, place)
    )
    spare = jnp.where(kinked.sign == 0, moment_unit * z[posed.sections[1] : -1], spare)
    rows = (
        jnp.concatenate([imbalance, misfit[3:].ravel(), spare]) * posed.scales(len(spare)) / (moment_unit * turn_unit)
    )
    return Loaded(rows, pieces, moment)


def linearised(posed: Posed, kinked: Kinked, z: Vector) -> tuple[Loaded, Loaded, Float[Array, "row unknown"]]:
    """With its derivatives by every unknown, on a last axis. Also the Jacobian that holds the axial forces."""

    def with_derivatives(holds: Array) -> tuple[Loaded, Loaded]:
        return jax.jacfwd(lambda own: (loaded(posed, kinked, own, jnp.where(holds, z, own)),) * 2, has_aux=True)(z)

    slopes, values = jax.vmap(with_derivatives)(jnp.arange(1 + posed.rules.feel_axial_force) > 0)
    return *jax.tree.map(lambda a: a[0], (values, slopes)), slopes.rows[-1]  # pyright: ignore[reportReturnType]
