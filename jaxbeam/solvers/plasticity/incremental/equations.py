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

from jaxbeam.assembly.dofs import Free, dof_map
from jaxbeam.assembly.joints import joints_of
from jaxbeam.assembly.links import RIGID_FLEXIBILITY, rigid_rows
from jaxbeam.assembly.shooting.residual import Unknowns, joint_residual
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.elements.beam_column.member import Theory
from jaxbeam.elements.beam_column.plastic import (
    SHORTEST_PIECE,
    PiecewiseForces,
    PlasticBeamColumn,
    PlasticRotations,
    piecewise_forces,
)
from jaxbeam.elements.packing import marked_beams
from jaxbeam.elements.state_vector import StateVector
from jaxbeam.model import geometry, profiles
from jaxbeam.model.frame import Frame
from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import Lanes, divide, slope_and_curvature, tree_take
from jaxbeam.numerics.taylor import evaluate
from jaxbeam.solvers.plasticity.sites import PEAK

# The fraction of the plastic moment that is left, from the fraction of the squash load.
INTERACTIONS = {
    "rectangle": lambda n: 1 - n**2,
    "i_beam": lambda n: jnp.minimum(1.0, 1.18 * (1 - abs(n))),
    "linear": lambda n: 1 - abs(n),
}
PIECE_ORDER = 16
IDLE = -1
LOAD = -1  # the index of the load factor among the unknowns

HingeUnknowns = Float[Array, " unknown"]


# A kink at the edge of a piece lies this far inside it, and so on the right side of a load there.
_INSIDE = 1e-12
_REMAINDER = 1e-8  # the last term of a piece's turn, over the member's turn under its plastic moment
_TAUTEST = 14.0  # L √(N/EI), at which shooting over a whole member has lost six digits
_FLAT = 1e-10  # a curvature of the yield margin that Newton's method cannot use
_NEARLY_RIGID = 1e-5  # as `RIGID_FLEXIBILITY`, where a link is condensed to a stiffness
_UNSTRAINED = 1e-12  # the unit frame's energy in a mechanism
_RATE_REMAINDER = 1e-4  # as `_REMAINDER`, for the rates at no load


class CollapseRules(NamedTuple):
    second_order: bool
    interaction: str | None
    pieces: int

    @property
    def feel_axial_force(self) -> bool:
        return self.second_order or self.interaction is not None


class PlasticState(NamedTuple):
    """The kinks so far, and which of them are hinges. A kink that is not in use lies nowhere."""

    xi: Float[Array, "kink member"]
    angle: Float[Array, "kink member"]
    kinks: Int[Array, " slot"]  # kinks, by their flat index
    sign: Float[Array, " slot"]  # of the moment, and zero if the slot is idle
    preloading: Bool[Array, ""]  # the constant loads are coming on

    @property
    def members(self) -> Int[Array, " slot"]:
        return self.kinks % self.xi.shape[1]

    def of_hinges(self, values: Float[Array, "kink member"]) -> Float[Array, " slot"]:
        return values.ravel()[self.kinks]


class HingeProblem(eqx.Module):
    frame: Frame
    rules: CollapseRules = eqx.field(static=True)

    @property
    def units(self) -> tuple[Array, Array, Array]:
        """A length, a moment and a turn."""
        frame = lax.stop_gradient(self.frame)
        members, lengths = frame.members, geometry.lengths(frame)
        return lengths.mean(), members["Mp"].mean(), jnp.median(members["Mp"] * lengths / members["E"] / members["I"])

    @property
    def offsets(self) -> tuple[int, int]:
        """Where the forces, and then the turns, begin among the unknowns."""
        free = dof_map(self.frame.layout).size
        return free, free + 3 * len(self.frame.layout.members)

    @property
    def rotations(self) -> slice:
        """Where the hinges' rotations lie among the unknowns."""
        return slice(self.offsets[1], LOAD)

    def scales(self, slots: int) -> HingeUnknowns:
        """The scales of the unknowns but the load."""
        (length, moment, turn), dofs = self.units, dof_map(self.frame.layout)
        moves = ~dofs.is_rotation
        forces = jnp.repeat(moment / jnp.stack([length, length, 1.0]), len(self.frame.layout.members))
        return jnp.concatenate([turn * jnp.where(moves, length, 1.0), forces, jnp.full(slots, turn)])

    def turned(self, hinges: PlasticState, z: HingeUnknowns) -> PlasticState:
        """The plastic state with the hinges' turns added to their kinks."""
        turns = hinges.sign * z[self.rotations] * self.units[2]
        return hinges._replace(angle=hinges.angle.ravel().at[hinges.kinks].add(turns).reshape(hinges.angle.shape))

    def strength(self, field: str, member: Int[Array, "..."], xi: Lanes) -> Lanes:
        size = self.frame.members[field][member]
        is_tapered = profiles.tapers(self.frame, field)
        return size * profiles.profile(self.frame, field).of(member).at(xi) if is_tapered else size

    def margin(self, member: Int[Array, "..."], xi: Lanes, moment: Lanes, axial: Lanes) -> Lanes:
        """The strength that is left for a positive moment, in plastic moments."""
        rule = self.rules.interaction
        left = 1.0 if rule is None else INTERACTIONS[rule](axial / self.strength("Np", member, xi))
        return left - moment / self.strength("Mp", member, xi)


class HingeResidual(NamedTuple):
    rows: HingeUnknowns
    pieces: PiecewiseForces
    moments: Float[Array, " slot"]  # at the hinges


def load_factors(hinges: PlasticState, z: HingeUnknowns) -> Float[Array, "2"]:
    """The factors of the constant loads, and of the others."""
    return jnp.where(hinges.preloading, jnp.stack([z[LOAD], 0.0]), jnp.stack([1.0, z[LOAD]]))


def displaced_frame(
    problem: HingeProblem, hinges: PlasticState, z: HingeUnknowns, slack: Array | None = None
) -> tuple[Structure, Unknowns, PiecewiseForces]:
    frame, (first, second), members = problem.frame, problem.offsets, hinges.xi.shape[1]
    second_order = jnp.full(members, 1.0 * problem.rules.second_order)
    marks = jnp.concatenate([hinges.xi, profiles.graded_breaks(frame, problem.rules.pieces)])
    theory = functools.partial(PlasticBeamColumn, theory=Theory(second_order, second_order), order=PIECE_ORDER)
    beam, numbers = marked_beams(frame, theory, marks)
    joints = joints_of(frame)._replace(second_order=second_order[0])
    structure = Structure(frame.layout, beam, joints).scaled(*load_factors(hinges, z))
    plastic_rotations = PlasticRotations(problem.turned(hinges, z).angle, numbers[: len(hinges.xi)])
    beam = dataclasses.replace(structure.beam, plastic_rotations=plastic_rotations, slack=slack)  # pyright: ignore[reportCallIssue]

    free, forces, _ = jnp.split(z[:LOAD] * problem.scales(len(hinges.kinks)), [first, second])
    at_ends, _ = structure.joints.displacements(frame.layout, free)
    at_ends = structure.joints.turn_ends(frame.layout, at_ends, to_global=True)
    start = jnp.concatenate([at_ends[:3], forces.reshape(3, -1)])
    end, pieces = piecewise_forces(beam, StateVector(*start), PIECE_ORDER)
    return Structure(frame.layout, beam, structure.joints), Unknowns(start[None], jnp.stack(end), free), pieces


def hinge_residual(
    problem: HingeProblem, hinges: PlasticState, z: HingeUnknowns, frozen: HingeUnknowns | None = None
) -> HingeResidual:
    """The axial forces are those of `frozen`. It equals `z`, and is there for derivatives that leave it out."""
    changes = (z - (z if frozen is None else frozen))[:LOAD] * problem.scales(len(hinges.sign))
    forces = changes[slice(*problem.offsets)].reshape(3, -1)
    slack = jnp.sum(jnp.stack(geometry.start_tangents(problem.frame)) * forces[:2], axis=0)
    structure, unknowns, pieces = displaced_frame(problem, hinges, z, slack)
    misfit, imbalance = joint_residual(structure, unknowns)
    if problem.rules.second_order and structure.joints.has_arms:
        imbalance -= _arm_moments(structure, unknowns.free, changes[: problem.offsets[0]], forces)
    (_, moment_unit, turn_unit), member, xi = problem.units, hinges.members, hinges.of_hinges(hinges.xi)
    beyond = hinges.of_hinges(structure.beam.plastic_rotations.number) + 1  # pyright: ignore[reportAttributeAccessIssue]
    moment, axial = pieces.moment[0, beyond, member], pieces.axial[0, beyond, member]
    axial -= slack[member]
    xi = jnp.where(hinges.sign == 0, 0.5, xi)
    strength = lax.stop_gradient(problem.strength("Mp", member, xi))
    spare = problem.margin(member, xi, hinges.sign * moment, axial) * strength
    spare = jnp.where(hinges.sign == 0, moment_unit * z[problem.rotations], spare)
    rows = jnp.concatenate([imbalance, misfit[3:].ravel(), spare]) * problem.scales(len(spare))
    return HingeResidual(rows / (moment_unit * turn_unit), pieces, moment)


def _arm_moments(structure: Structure, free: Free, multipliers: Free, start_forces: Float[Array, "3 member"]) -> Free:
    """The second-order moments of offsets and links, under these forces."""
    layout, joints = structure.layout, structure.joints
    at_ends, at_nodes = joints.displacements(layout, free)
    stiffness = joints.geometric_stiffness(layout, multipliers, jnp.concatenate([-start_forces, start_forces]))
    return dof_map(layout).gather(0 * at_ends, jnp.zeros_like(at_nodes).at[2].set(stiffness * at_nodes[2]))


def linearised_residual(
    problem: HingeProblem, hinges: PlasticState, z: HingeUnknowns
) -> tuple[HingeResidual, HingeResidual, Float[Array, "row unknown"]]:
    """The residual, its derivatives on a last axis, and the Jacobian that holds the axial forces."""

    def with_derivatives(holds: Array) -> tuple[HingeResidual, HingeResidual]:
        def twice(varied: HingeUnknowns) -> tuple[HingeResidual, HingeResidual]:
            return (residual := hinge_residual(problem, hinges, varied, jnp.where(holds, z, varied))), residual

        return jax.jacfwd(twice, has_aux=True)(z)

    slopes, values = jax.vmap(with_derivatives)(jnp.arange(1 + problem.rules.feel_axial_force) > 0)
    return *tree_take((values, slopes), 0), slopes.rows[-1]  # pyright: ignore[reportReturnType]


class YieldSite(NamedTuple):
    """Arrays of all the sites have the shape (sign, kind, piece, member)."""

    sign: Lanes
    kind: Int[Array, "..."]
    piece: Int[Array, "..."]
    member: Int[Array, "..."]
    at: Lanes  # in the piece

    def xi(self, pieces: PiecewiseForces) -> Lanes:
        within = pieces.start[self.piece, self.member] + self.at * pieces.dxi[self.piece, self.member]
        return within + _INSIDE * (1 - 2 * self.at) * (self.kind != PEAK)

    def moment(self, pieces: PiecewiseForces) -> Lanes:
        return evaluate(pieces.moment[:, self.piece, self.member], self.at)

    def margin(self, problem: HingeProblem, pieces: PiecewiseForces) -> Lanes:
        axial = evaluate(pieces.axial[:, self.piece, self.member], self.at)
        return problem.margin(self.member, self.xi(pieces), self.sign * self.moment(pieces), axial)

    def polished(self, problem: HingeProblem, pieces: PiecewiseForces) -> "YieldSite":
        """The site after a step of Newton's method towards the least margin, if it is a peak."""
        rise, bend = slope_and_curvature(lambda at: self._replace(at=at).margin(problem, pieces), self.at)
        step = jnp.where(bend > _FLAT, divide(rise, bend * (bend > _FLAT)), jnp.sign(rise))
        return self._replace(at=jnp.where(self.kind == PEAK, jnp.clip(self.at - step, 0, 1), self.at))


def yield_sites(
    problem: HingeProblem, pieces: PiecewiseForces
) -> tuple[YieldSite, Bool[Array, "sign kind piece member"]]:
    """All the sites, and which of them exist."""
    sign, kind, piece, member = jnp.asarray(np.indices((2, 3, *pieces.start.shape)))
    edges = YieldSite(1.0 - 2 * sign, kind, piece, member, 1.0 * (kind == 1))
    grid = np.linspace(0.1, 0.9, 5)
    best = jax.vmap(lambda at: edges._replace(at=at + 0 * edges.at).margin(problem, pieces))(grid).argmin(axis=0)
    start = edges._replace(at=jnp.where(kind == PEAK, jnp.asarray(grid)[best], edges.at))
    sites = lax.fori_loop(0, 6, lambda _, site: site.polished(problem, pieces), start)
    return sites, (pieces.dxi > SHORTEST_PIECE) & ((kind != PEAK) | (abs(sites.at - 0.5) < 0.5 - 1e-7))


def is_definite(problem: HingeProblem, jacobian: Float[Array, "row row"]) -> Bool[Array, ""]:
    """Whether the stiffness of the joints and hinges is, and no clamped member has buckled. Axial forces are held."""
    (first, second), members = problem.offsets, len(problem.frame.layout.members)
    forces = (first + np.arange(3 * members)).reshape(3, members).T
    dofs = dof_map(problem.frame.layout)
    others = np.delete(np.arange(len(jacobian)), np.arange(first - dofs.multipliers, second))
    # Each block is minus a flexibility, turned by the member's own length. Unloaded, its determinant is negative.
    blocks = jacobian[forces[:, :, None], forces[:, None]]
    inverses = jnp.stack([jnp.cross(blocks[:, i - 2], blocks[:, i - 1]) for i in range(3)], axis=2)
    sizes = (blocks[:, 0] * inverses[:, :, 0]).sum(axis=1)
    rows, columns = jacobian[others][:, forces], jacobian[forces][..., others]
    condensed = jnp.einsum("imk,mkl,mlj->ij", rows, inverses / sizes[:, None, None], columns)
    stiffness = jacobian[np.ix_(others, others)] - condensed
    if dofs.multipliers:
        exists = dofs.link_equations >= 0
        links, is_rigid = dofs.link_equations[exists], rigid_rows(problem.frame.layout)[exists]
        flexibility = -jacobian[links, links] * np.where(is_rigid, _NEARLY_RIGID / RIGID_FLEXIBILITY, 1.0)
        stiffness += jacobian[np.ix_(others, links)] / flexibility @ jacobian[np.ix_(links, others)]
    return (sizes < 0).all() & lapack.cholesky(stiffness).is_definite


def hinge_mechanism(
    influence: Float[Array, "2*member 2*member"], hinges: PlasticState
) -> tuple[Bool[Array, ""], Float[Array, " slot"]]:
    """Whether the hinges can turn without straining anything, and their turns if so, with either sign."""
    xi, slots, members = hinges.of_hinges(hinges.xi), jnp.arange(len(hinges.sign)), hinges.xi.shape[1]
    arms = hinges.sign * jnp.stack([1 - xi, xi])
    strains = jnp.zeros((2, members, len(slots))).at[:, hinges.members, slots].set(arms)
    strains = strains.reshape(2 * members, -1)
    values, vectors = lapack.eigh(strains.T @ influence @ strains + jnp.diag(1.0 * (hinges.sign == 0)))
    return values[0] < _UNSTRAINED, vectors[:, 0]


def slenderness(problem: HingeProblem) -> Float[Array, " member"]:
    """L²/EI."""
    return geometry.lengths(problem.frame) ** 2 / (problem.frame.members["E"] * profiles.least(problem.frame, "I"))


def follows_tapers(problem: HingeProblem, rates: PiecewiseForces) -> Bool[Array, ""]:
    """Whether the rates are resolved. A series that diverges has no remainder at no load, yet looks unstable."""
    if not profiles.tapers(problem.frame):
        return jnp.array(True)
    turns = abs(rates.moment).sum(axis=0) * slenderness(problem) / geometry.lengths(problem.frame)
    return ~(abs(rates.remainder).max() > _RATE_REMAINDER * turns.max())


def is_resolved(problem: HingeProblem, pieces: PiecewiseForces) -> Bool[Array, ""]:
    taut = problem.rules.second_order & ((pieces.axial[0] * slenderness(problem)).max() > _TAUTEST**2)
    turn_at_yield = problem.frame.members["Mp"] * slenderness(problem) / geometry.lengths(problem.frame)
    return (abs(pieces.remainder) <= _REMAINDER * turn_at_yield).all() & ~taut
