"""The geometrically exact rod as a Ritz element, for motions of any size in a plane or in space.

Its unknowns are Legendre series, on each piece, of the strains and of the slope of the parameters of the rotation from
its start. Their integrals give the attitudes and the positions, so bending never stretches it, and its stiffness is all
but constant. Lagrange multipliers tie its far end to its joint. Every array ends in the members.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.elements.elastica.linearised import within
from jaxbeam.numerics import attitudes, legendre
from jaxbeam.numerics.arrays import cross
from jaxbeam.numerics.dense import contract

AtPoints = Float[Array, "piece point member"]  # at the start of each piece, and at its Gauss points
Components = Float[Array, "component piece point member"]


class Kinematics(NamedTuple):
    """All that has inertia, stiffness or a constraint."""

    move: Float[Array, "axis point lane"]
    turn: Float[Array, "attitude point lane"]
    strain: Float[Array, "row lane"]
    tie: Float[Array, "tie lane"]  # which must be zero


class Strains(NamedTuple):
    """The elastic strains, or the resultants that they cause. The last three may be absent."""

    stretch: Components  # axial, and then the shears
    curvature: Components
    warping: Any = None  # the slope of the rate of twist
    bearing: Any = None  # on a foundation
    tilt: Any = None  # of its second parameter


class RodBasis(NamedTuple):
    terms: int

    @property
    def stretch_terms(self) -> int:
        return max(2, self.terms - 4)

    @property
    def points(self) -> int:
        return self.terms + 2

    def polynomials(self, count: int) -> Float[np.ndarray, "point term"]:
        return np.asarray(legendre.polynomials(within(self.points), count))

    def operator(self, times: int) -> Float[np.ndarray, "point+1 point"]:
        """From the values at a piece's points to a derivative, or with −1 the integral, there and at its end."""
        size = self.points + 1
        at = legendre.polynomials(np.append(within(self.points), 1.0), size)
        return np.pad(
            at @ legendre.derivative(times, self.points, size) @ legendre.projection(self.points).T, ((0, 0), (1, 0))
        )


class Rod(eqx.Module):
    basis: RodBasis = eqx.field(static=True)
    length: Float[Array, " member"]
    start: Float[Array, "piece member"]
    dxi: Float[Array, "piece member"]
    axes: Float[Array, "axis axis piece point member"]  # the undeformed local ones, as rows
    rigidities: Strains
    shears: Bool[Array, "direction member"] | None
    curvature: Float[Array, "3 member"] | None = None  # the initial one, in space
    by_twist: Float[Array, "6 piece point member"] | None = None  # r₀², zs, −ys, and Wagner's bw, bz and −by
    warps: Bool[Array, " member"] | None = None

    @property
    def is_space(self) -> bool:
        return len(self.axes) == 3

    @property
    def weights(self) -> AtPoints:
        return (self.length * self.dxi)[:, None] * np.append(0.0, legendre.gauss(self.basis.points)[1])[:, None]

    @property
    def shapes(self) -> list[tuple[int, int, int]]:
        """Of a member's unknowns: the slopes of the rotation times its length, and the strains."""
        pieces = len(self.dxi)
        return [
            (1 + 2 * self.is_space, pieces, self.basis.terms),
            (len(self.rigidities.stretch), pieces, self.basis.stretch_terms),
        ]

    def series(self, unknowns: Float[Array, "unknown member"]) -> list[Array]:
        parts = jnp.split(unknowns, [math.prod(self.shapes[0])])
        return [part.reshape(*shape, -1) for part, shape in zip(parts, self.shapes, strict=True)]

    def _on_points(self, matrix: Any, values: Array) -> Array:
        return jnp.einsum("qk,...km->...qm", matrix, values)

    def _integral(self, rate: Components, first: Array | None = None) -> tuple[Components, Array]:
        """From the member's start, where it may have a `first` value, to the points and to its end."""
        steps, operator = (self.length * self.dxi)[:, None] * rate, self.basis.operator(-1)
        if first is not None:
            # In the place of the rate at each piece's start, which does not count. A sum would be slow to transpose.
            steps = jnp.concatenate([jnp.stack([first[:, None]] * len(self.dxi), axis=1), steps[:, :, 1:]], axis=2)
            operator = operator + np.eye(1, operator.shape[1])
        gained = self._on_points(operator, steps)
        if len(self.dxi) > 1:
            before = jnp.einsum("ab,cbm->cam", np.tri(len(self.dxi), k=-1), gained[:, :, -1] - gained[:, :, 0])
            gained += before[:, :, None]
        return gained[:, :, :-1], gained[:, -1, -1]

    def slope(self, values: Array) -> Array:
        return self._on_points(self.basis.operator(1)[:-1], values) / (self.length * self.dxi)[:, None]

    def local(self, vector: Components) -> Components:
        return contract(self.axes.swapaxes(0, 1), vector[:, None]) if len(vector) > 1 else vector

    def deformed(
        self, ends: Float[Array, "dof 2 member"], unknowns: Array
    ) -> tuple[Components, Components, Strains, Array]:
        """The displacements, the attitudes, the strains and the ties, from the global displacements of the ends.

        A last row of `ends` may be the rate of twist times the length.
        """
        axes, (slopes, strains) = len(self.axes), self.series(unknowns)
        slope = self._on_points(self.basis.polynomials(self.basis.terms), slopes) / self.length
        stretch = self._on_points(self.basis.polynomials(self.basis.stretch_terms), strains)
        (relative, last), turns = self._integral(slope), attitudes.of_vector(ends[axes : 3 * axes - 3])
        relative, rate = jax.jvp(attitudes.of_parameters, (relative,), (slope,))
        turn = attitudes.composed(turns[:, 0, None, None], relative)
        curvature = self.local(attitudes.spin(relative, rate))
        actual = stretch if self.shears is None else stretch.at[1:].multiply(self.shears[:, None, None])
        elastic, ties = Strains(stretch, curvature), []
        if self.by_twist is not None:
            # The shear centre stays on a line, and fibres that twist into helices grow longer.
            twist, (gyration, zs, ys, bw, bz, by) = curvature[0], self.by_twist
            actual = jnp.pad(actual, [(0, 3 - len(actual))] + [(0, 0)] * 3)
            actual += twist * jnp.stack([-gyration * twist / 2, zs, ys])
            bending = curvature[1:] + jnp.stack([bz, by]) * twist**2 / 2
            elastic = elastic._replace(curvature=jnp.stack([twist, *bending]))
            if self.warps is not None:
                elastic = elastic._replace(warping=(self.slope(twist) - bw * twist**2 / 2)[None])
                rates = self.length * self._on_points(self.basis.operator(0)[[0, -1]], twist)
                ties = [self.warps * (jnp.vstack([ends[6, :1], rates[:, 1]]) - jnp.vstack([rates[:, 0], ends[6, 1:]]))]
        extra = jnp.stack([contract(actual, self.axes[: len(actual), axis]) for axis in range(axes)])
        move, reached = self._integral(extra + attitudes.sweep(turn, self.axes[0] + extra), ends[:axes, 0])
        if self.rigidities.bearing is not None:
            elastic = elastic._replace(bearing=contract(self.axes[1], move)[None])
        elastic = elastic._replace(tilt=None if self.rigidities.tilt is None else turn)
        far = attitudes.composed(turns[:, 0], attitudes.of_parameters(last))
        closure = reached - ends[:axes, 1], attitudes.misfit(turns[:, 1], far)
        return move, turn, elastic, jnp.concatenate([*closure, *ties])

    def unknowns_of(self, values: Any, start_turn: Array, free: Strains | None) -> Float[Array, "unknown member"]:
        """Those that fit the `values` of a state at the points, in the principal axes."""
        turn = jnp.stack([values.rx, values.ry, values.rz]) if self.is_space else values.rz[None]
        first = attitudes.inverse(attitudes.of_vector(start_turn))[:, None, None]
        relative = attitudes.as_parameters(attitudes.composed(first, attitudes.of_vector(turn)))
        resultants = [values.N, -values.V, *([values.Vz] if self.is_space else [])]
        forces = jnp.stack(resultants[: len(self.rigidities.stretch)])
        stretch = forces / self.rigidities.stretch + (0.0 if free is None else free.stretch)
        stretch = stretch if self.shears is None else stretch.at[1:].multiply(self.shears[:, None, None])
        projection = np.pad(legendre.projection(self.basis.points).T, ((0, 0), (1, 0)))
        parts = zip((self.length * self.slope(relative), stretch), self.shapes, strict=True)
        return jnp.concatenate(
            [self._on_points(projection[: shape[2]], a).reshape(-1, len(self.length)) for a, shape in parts]
        )

    def values(self, move: Components, turn: Components, strains: Strains, resultants: Strains, couples: Any) -> Array:
        """The series of the `Values` or `SpaceValues`: (field, member, piece, term). `couples` are per length."""
        axial, moments, zero = resultants.stretch[0], resultants.curvature, 0 * move[0]
        turn = attitudes.as_vector(turn)
        pressure = zero if resultants.bearing is None else -resultants.bearing[0]
        pressure = pressure if resultants.tilt is None else pressure + self.slope(resultants.tilt[0])
        if self.by_twist is None:
            fields = [axial, self.slope(moments[0]) + couples[0], moments[0], *move, *turn, pressure]
        else:
            twist, (gyration, _, _, bw, bz, by) = strains.curvature[0], self.by_twist
            bimoment = zero if resultants.warping is None else -resultants.warping[0]
            wagner = axial * gyration + bw * bimoment + bz * moments[1] + by * moments[2]
            moments = moments.at[0].add(wagner * twist + self.slope(bimoment))
            bent = strains.curvature + (0.0 if self.curvature is None else self.curvature[:, None, None])
            _, shear_z, shear = self.slope(moments) + cross(bent, moments) + couples
            fields = [axial, shear, shear_z, *moments, bimoment, *move, *turn, twist, pressure]
        return jnp.einsum("fpqm,qk->fmpk", jnp.stack(fields)[:, :, 1:], legendre.projection(self.basis.points))


def as_rows(strains: Any) -> Float[Array, "... row member"]:
    """Those at the Gauss points. The arrays may have axes before their components."""
    return jnp.concatenate(
        [a[..., 1:, :].reshape(*a.shape[:-4], -1, a.shape[-1]) for a in jax.tree.leaves(strains)], axis=-2
    )
