"""Buckling and vibration as one problem: at which value does a disturbance of the prestressed frame need no load?

The value is the load factor, or ω². The prestress is that of linear theory. Arrays may end in an axis of designs.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeam.analyses.elastic.linearising import Linearisation, linearise, under
from jaxbeam.analyses.shooting.equations import Mesh, Structure, Unknowns, gaps, joint_residual
from jaxbeam.analyses.shooting.tangent import Tangent
from jaxbeam.elements.beam_column.member import Theory
from jaxbeam.model.packing import load_cases
from jaxbeam.numerics.arrays import Lanes

# A solve that stands in for the singular one is made this far below the eigenvalue.
_SHIFT = 1e-6


class Masses(NamedTuple):
    members: Float[Array, "member *lanes"]  # per length
    nodes: Float[Array, "node *lanes"]


class Problem(eqx.Module):
    structure: Structure
    masses: Masses | None  # None for buckling

    @property
    def load_cases(self) -> Float[Array, "case 2"]:
        """The weights of the constant loads and of the others, in each prestress that is needed."""
        if self.masses is not None:
            return jnp.array([[1.0, 1.0]])
        return jnp.asarray(load_cases(self.structure.layout))


class Prestressed(NamedTuple):
    problem: Problem
    cases: Unknowns  # on a first axis
    mesh: Mesh

    def at(self, value: Lanes) -> tuple[Structure, Unknowns]:
        """The structure as a disturbance feels it, and the prestress."""
        structure, masses, one = self.problem.structure, self.problem.masses, jnp.ones_like(value)
        if masses is None:
            structure, inertia, springs = structure.scaled(1.0, value), None, structure.joints.springs
            prestress = jax.tree.map(lambda a: a[:-1].sum(axis=0) + value * a[-1], self.cases)
        else:
            inertia, prestress = value * masses.members, jax.tree.map(lambda a: a[0], self.cases)
            springs = jnp.stack([-value * masses.nodes] * 2 + [0 * masses.nodes])
            springs = springs if structure.joints.springs is None else springs + structure.joints.springs
        joints = structure.joints._replace(springs=springs, settle=None, loads=None, follower=None)
        structure = Structure(structure.layout, structure.beam, joints)
        return under(structure, Theory(0 * one, one, inertia=inertia)), prestress

    def linearise(self, value: Lanes, *, reversible: bool) -> Linearisation:
        return linearise(*self.at(value), self.mesh, reversible=reversible)


def with_prestress(prestress: Unknowns, mode: Unknowns) -> tuple[Array, Array]:
    """The starts and the ends of both, as the two columns of a state."""
    return jnp.stack([prestress.starts, mode.starts], axis=2), jnp.stack([prestress.end, mode.end], axis=1)


def apply(value: Lanes, mode: Unknowns, parameters: Prestressed) -> Unknowns:
    structure, prestress = parameters.at(value)
    missed = gaps(structure.beam, parameters.mesh, *with_prestress(prestress, mode))
    return Unknowns(missed[:, :, 1], *joint_residual(structure, mode))


def work(mode: Unknowns, residual: Unknowns, parameters: Prestressed) -> Array:
    """Of one design. Forces are unknowns of their own, so no term is a difference of large axial stiffnesses."""
    return sum(map(jnp.vdot, mode.dual(parameters.mesh.intervals), residual), jnp.zeros(()))


class Near(NamedTuple):
    exact: Tangent
    shifted: Tangent

    def times(self, vector: Unknowns) -> Unknowns:
        return self.exact.times(vector)

    def solve(self, vector: Unknowns) -> Unknowns:
        return self.shifted.solve(vector)


def near(value: Lanes, parameters: Prestressed) -> Near:
    both = jax.vmap(lambda v: parameters.linearise(v, reversible=True).tangent)(value * jnp.array([1, 1 - _SHIFT]))
    return Near(*(jax.tree.map(lambda a, i=i: a[i], both) for i in range(2)))
