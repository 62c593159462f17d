"""The linearised rod in space: small motions of a member about a deflected state, in global axes.

The changes of the stress resultants are polynomials on each piece. The section's law gives the strains, whose integrals
are the spin θ and the displacement, so bending never stretches the member, however it is curved. With warping, the
polynomial for torsion is the slope of the rate of twist. The bubbles are corrected, at the least energy, so that the
integrals meet the far end.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.elements.elastica.linearised import within
from jaxbeam.elements.space_rod.member import RodPointLoads, SpaceRod, turned_action
from jaxbeam.elements.space_rod.series import RodState, components_along
from jaxbeam.numerics import lapack, legendre
from jaxbeam.numerics.arrays import Lanes, cross, leading
from jaxbeam.numerics.dense import contract

Rows = Float[Array, "piece point component dof"]

_NEAR = 1e-3  # a segment that serves only for the derivatives at its start
_FIELDS = ("A", "As", "Asz", "J", "Iy", "I")


class BaseState(NamedTuple):
    """A state at some points, which are on the last axis until they are laid out by member, piece and point."""

    directors: Float[Array, "3 3 *point"]
    slope: Float[Array, "3 *point"]  # of the centre line
    force: Float[Array, "3 *point"]
    moment: Float[Array, "3 *point"]
    flexibility: Float[Array, "6 6 *point"]
    by_twist: Float[Array, "6 *point"]  # the further strains that go with a change in the rate of twist
    wagner: Lanes  # K, which adds to GJ
    warping_by_twist: Lanes
    foundation: Float[Array, "3 3 *point"]
    loads: Float[Array, "6 6 *point"]  # the load stiffness, per length
    areas: Float[Array, "3 *point"]  # the tapers of A, Iy and I


def base_state(rod: SpaceRod, state: RodState, xi: Lanes) -> BaseState:
    """The rod has a lane for each point."""
    section, piece, rest, zero = rod.material, rod.breaks_before(xi, inclusive=xi < 1), rod.axes(xi), 0 * xi
    _, _, terms, resultants = rod.expand(state, piece, xi, zero + _NEAR, order=2)
    twist, torsion = resultants.curvature[0, 0], resultants.torsion[0]
    ratios = jnp.stack([section.tapers[field].at(xi) if field in section.tapers else zero + 1 for field in _FIELDS])
    shear = (zero, zero) if section.shear is None else section.shear
    diagonal = jnp.stack([1 / section.EA, *shear, 1 / section.GJ, 1 / section.EIy, 1 / section.EI]) / ratios
    flexibility = leading(np.eye(6), diagonal[None]) * diagonal + (
        0.0 if section.coupling is None else section.coupling
    )
    ys, zs = (zero, zero) if section.shear_centre is None else section.shear_centre
    by, bz, bw = (zero, zero, zero) if section.wagner is None else section.wagner
    gyration = contract(section.gyration, ratios[4:]) / ratios[0] + ys**2 + zs**2
    loads = jnp.zeros((6, 6, *xi.shape))
    if rod.turning is not None and rod.turning_axes is not None:
        (follower, local, offset, axis), given = rod.turning_axes, rod.turning.over(piece, xi, zero).value
        axes, arm = rest[:, :, None], 0 * given[:3] if offset is None else jnp.concatenate([0 * offset[:1], offset])
        force, couple, axis = (
            jnp.where(local > 0, vector, components_along(vector, axes))
            for vector in (given[:3], given[3:], 0 * arm if axis is None else axis)
        )
        placed: Any = RodPointLoads(jnp.concatenate([force, couple]), piece, zero, axes, follower, arm, axis)
        loads = load_stiffness(placed, state.change[:, :, None]).sum(2)
    return BaseState(
        directors=rest + state.change,
        slope=rest[0] + terms.move[1] / (_NEAR * rod.length),
        force=state.force,
        moment=state.moment,
        flexibility=flexibility,
        by_twist=jnp.stack([-gyration * twist, zs, -ys, zero, -bz * twist, by * twist]),
        wagner=torsion - section.GJ * ratios[3],
        warping_by_twist=bw * twist,
        foundation=(0.0 if section.foundation is None else section.foundation) * rest[1] * rest[1, :, None],
        loads=loads,
        areas=ratios[np.array([0, 4, 5])],
    )


def load_stiffness(loads: RodPointLoads, change: Float[Array, "3 3 load *lanes"]) -> Float[Array, "6 6 load *lanes"]:
    """That against the displacement and the rotation vector of a further motion."""
    directors = (loads.axes + change).swapaxes(0, 1)

    def resistance(turn: Float[Array, "3"]) -> Array:
        spin = leading(turn, directors)
        force, couple = turned_action(loads, change + cross(spin, directors).swapaxes(0, 1))
        return -jnp.concatenate([force, couple - cross(spin[:, 0], couple) / 2])

    by_turn = jnp.moveaxis(jax.jacfwd(resistance)(jnp.zeros(3)), -1, 1)
    return jnp.concatenate([jnp.zeros_like(by_turn), by_turn], axis=1)


def kept_fields(rod: SpaceRod) -> Int[np.ndarray, " field"]:
    return np.array([0, 3, 4, 5]) if rod.material.shear is None else np.arange(6)


def tail_terms(rod: SpaceRod, pieces: int, terms: int) -> Bool[np.ndarray, " bubble"]:
    """The last two terms of every piece."""
    return np.tile(np.arange(terms) >= terms - 2, pieces * len(kept_fields(rod)))


class LinearisedSpaceRod(NamedTuple):
    """One member's fields at each piece's start and Gauss points. The first degrees of freedom are the ends'."""

    base: BaseState
    weights: Float[Array, "piece point"]
    motion: Rows  # the displacement and the spin
    strains: Rows  # the changes of the strains and of the curvatures
    resultants: Rows  # the changes that cause them; that of the torque leaves out warping and Wagner's effect
    warping: Rows  # the change of the elastic slope of the rate of twist, which has no component if it does not warp
    ECw: Lanes
    spare: Float[Array, "dof dof"]  # holds the sums of bubbles that are no motion

    def integral(self, a: Rows, density: Array | float, b: Rows) -> Float[Array, "dof dof"]:
        """The density is a matrix at each point, or a number."""
        weighted = density @ b if np.ndim(density) == 4 else leading(density, b) * b
        return a.reshape(-1, a.shape[-1]).T @ (self.weights[..., None, None] * weighted).reshape(-1, b.shape[-1])

    @property
    def twist(self) -> Rows:
        return self.strains[..., 3:4, :]

    def straining_stiffness(self) -> Array:
        stiffness = self.integral(self.resultants, self.base.flexibility, self.resultants) + self.spare
        return stiffness + self.integral(self.warping, self.ECw, self.warping) if self.warping.size else stiffness

    def stiffness(self) -> Array:
        moves = self.motion[:, :, :3]
        return self.straining_stiffness() + self.integral(moves, self.base.foundation, moves)

    def mass(self, per_length: Lanes, rotary: Float[Array, "3"], rotary_inertia: bool) -> Array:
        """`rotary` is the density times Iy, I and Cw."""
        moves, turns, areas = self.motion[:, :, :3], self.base.directors @ self.motion[:, :, 3:], self.base.areas
        about = areas[..., 1:] * rotary[:2]
        inertia = jnp.concatenate([about.sum(-1, keepdims=True), about * rotary_inertia], axis=-1)
        mass = self.integral(moves, per_length * areas[..., 0], moves) + self.integral(turns, inertia, turns)
        return mass + self.integral(self.twist, rotary[2], self.twist) if rotary_inertia else mass

    def geometric_stiffness(self) -> Array:
        """With the loads', against the rotation vectors of further motions."""
        base, turn, to_global = self.base, self.motion[:, :, 3:], self.base.directors.mT
        stretch, bend = to_global @ self.strains[:, :, :3], to_global @ self.strains[:, :, 3:]
        # Each term is θ · something, of the work −F · (½ θ × (θ × r') + θ × stretch) − ½ M · (θ × θ').
        pulled = _crossed(base.force, stretch - _crossed(base.slope, turn) / 2) + _crossed(base.moment, bend) / 2
        half = self.integral(turn, 1.0, pulled)
        loads = self.integral(self.motion, base.loads, self.motion)
        return half + half.T + self.integral(self.twist, base.wagner, self.twist) + loads


def _crossed(vector: Float[Array, "piece point 3"], rows: Rows) -> Rows:
    return jnp.cross(vector[..., None], rows, axis=2)


def linearised_space_rod(rod: SpaceRod, base: BaseState, dxi: Float[Array, " piece"], terms: int) -> LinearisedSpaceRod:
    """For one member, whose `base` has the pieces and their points first."""
    section, length, n, fields = rod.material, rod.length, rod.n_dof, kept_fields(rod)
    pieces, points = len(dxi), base.wagner.shape[1] - 1
    at, count = within(points), len(fields) * pieces * terms
    integrals = legendre.polynomials(np.append(at, 1.0), points + 1) @ legendre.derivative(-1, points, points + 1)
    running = integrals @ legendre.projection(points).T

    def integrated(first: Array, rate: Rows) -> tuple[Rows, Array]:
        """At the points, and at the far end."""
        gained = length * jnp.einsum("p,qk,pkin->pqin", dxi, running, rate[:, 1:])
        totals = first + jnp.cumsum(gained[:, -1], axis=0)
        return gained[:, :-1] + (totals - gained[:, -1])[:, None], totals[-1]

    # First in terms of the start's motion and of the bubbles as they are, each with an energy near one.
    columns, own = np.eye(n + count), jnp.diagonal(base.flexibility[0, 0])
    polynomials = np.kron(np.eye(pieces), legendre.polynomials(at, terms)).reshape(pieces, len(at), -1)
    shapes = np.einsum(
        "if,pqk,fkn->pqin", np.eye(6)[:, fields], polynomials, columns[n:].reshape(len(fields), -1, n + count)
    )
    shapes = shapes / jnp.sqrt(length * dxi)[:, None, None, None]
    resultants = shapes * jnp.where(own > 0, jax.lax.rsqrt(jnp.where(own > 0, own, 1.0)), 0.0)[:, None]
    warping, far_warp, ECw = shapes[:, :, :0], [], jnp.zeros(())
    if section.warps is not None and section.ECw is not None:
        ECw, warping = section.ECw, section.warps * shapes[:, :, 3:4] / jnp.sqrt(section.ECw)
        twist, last = integrated(jnp.asarray(columns[6:7]) / length, warping)
        torque = jnp.where(section.warps, twist / base.flexibility[:, :, 3:4, 3:4], resultants[:, :, 3:4])
        resultants, far_warp = resultants.at[:, :, 3:4].set(torque), [last * length]
        warping -= section.warps * base.warping_by_twist[..., None, None] * twist
    strains = base.flexibility @ resultants
    strains += base.by_twist[..., None] * strains[:, :, 3:4]
    turn, far_turn = integrated(jnp.asarray(columns[3:6]), base.directors.mT @ strains[:, :, 3:])
    move, far_move = integrated(
        jnp.asarray(columns[:3]), base.directors.mT @ strains[:, :, :3] - _crossed(base.slope, turn)
    )

    weights = length * dxi[:, None] * np.append(0.0, legendre.gauss(points)[1])
    idle = jnp.diag(jnp.pad(jnp.repeat(1.0 * (own[fields] == 0), pieces * terms), (n, 0)))
    raw = LinearisedSpaceRod(
        base, weights, jnp.concatenate([move, turn], axis=2), strains, resultants, warping, ECw, idle
    )
    return _closed(raw, jnp.concatenate([far_move, far_turn, *far_warp]))


def _closed(raw: LinearisedSpaceRod, far: Float[Array, "end column"]) -> LinearisedSpaceRod:
    """With the motion of the far end among the degrees of freedom."""
    n, dofs = len(far), np.eye(far.shape[1] + len(far))
    least = lapack.cholesky(raw.straining_stiffness()[n:, n:]).solve(far[:, n:].T)
    flexibility = far[:, n:] @ least
    # The row of warping is zero in a member that does not warp.
    is_idle = jnp.diagonal(flexibility) == 0
    stiffness = lapack.cholesky(flexibility + jnp.diag(1.0 * is_idle)).solve(jnp.diag(1.0 - is_idle))
    plain = np.delete(dofs, np.s_[n : 2 * n], axis=0)
    actual = plain + jnp.pad(least @ stiffness @ (dofs[n : 2 * n] - far @ plain), ((n, 0), (0, 0)))
    spare = plain.T @ raw.spare @ plain + jnp.pad(far[:, n:].T @ stiffness @ far[:, n:], (2 * n, 0))
    fields = {name: getattr(raw, name) @ actual for name in ("motion", "strains", "resultants", "warping")}
    return raw._replace(spare=spare, **fields)
