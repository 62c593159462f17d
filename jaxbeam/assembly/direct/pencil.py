"""The eigenproblem of buckling or vibration in the direct stiffness method, known by its products with flat vectors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxbeam.assembly.balance import greatest_load
from jaxbeam.assembly.direct.connectivity import AtNodes
from jaxbeam.assembly.direct.resolution import DirectResolution
from jaxbeam.assembly.direct.stiffness import Displacements, Factorised, Loads, Stiffness
from jaxbeam.assembly.direct.structure import Prestress, Structure
from jaxbeam.assembly.suspension import suspension
from jaxbeam.elements.prismatic.loads import Weights
from jaxbeam.elements.prismatic.member import MemberLoads, Members, Stresses
from jaxbeam.model.frame import Frame, load_cases
from jaxbeam.numerics.arrays import flat
from jaxbeam.numerics.krylov import Vector

_ROUNDING = 1e-13  # a stress, over the greatest, that must not pass for a compression


class DirectPencil:
    """(elastic + geometric(`base`) − value × load) x = 0.

    The load is the mass, or the geometric stiffness of the `reference` stresses, reversed. For a `free` frame the
    value is ω² plus a `shift`, and the stiffness that is factorised has springs in place of the shift's inertia.
    """

    def __init__(
        self, frame: Frame, resolution: DirectResolution, vibrates: bool, rotary_inertia: bool, free: bool
    ) -> None:
        self.structure = structure = Structure(frame, resolution)
        self._rotary_inertia, self.is_balanced = rotary_inertia, jnp.array(True)
        self.blank = Displacements(*jax.tree.map(jnp.zeros_like, structure.load_case().loads))
        self.weights, self.as_loads = ravel_pytree(structure.work_weights(Loads(*self.blank)))
        self.units = flat(structure.motion_units(self.blank))
        self.base = self.reference = None
        if frame.layout.loads or not vibrates or structure.connectivity.by_slot(frame, "settle") is not None:
            stiffness, cases = structure.stiffness(), [(1.0, 1.0)] if vibrates else load_cases(frame.layout)
            prestresses = [self._prestress(stiffness, (constant, others)) for constant, others in cases]
            self.reference = None if vibrates else prestresses.pop()
            self.base = prestresses[0] if prestresses else None
        self.load = jax.jit(self._load)
        self.shift, self._springs = lax.stop_gradient(self._suspension()) if free else (None, None)

    def _suspension(self) -> tuple[Array, AtNodes]:
        """The shift, and springs that give the rigid body about that."""
        structure, frame = self.structure, self.structure.frame
        shift, stiffness = suspension(frame)
        levers = (
            self.units[: self.blank.nodes.size].reshape(self.blank.nodes.shape) / structure.pieces.span.max()
        ) ** -2
        turns = np.where(structure.connectivity.numbering.names < frame.layout.dimension, 1.0, 1e-2)[:, None]
        return shift, stiffness / len(frame.layout.nodes) * levers * turns

    def _prestress(self, stiffness: Stiffness, weights: Weights) -> Prestress:
        structure = self.structure
        case, span = structure.load_case(weights), structure.pieces.span.max()
        response = structure.respond(stiffness, case)
        self.is_balanced &= structure.is_balanced(response)
        prestress = structure.prestress(structure.members, case, response)
        force = response.accuracy.carried + greatest_load(structure.frame)
        if case.span.free is not None:
            heat = structure.members.with_heat(self.blank.strains, case.span.free)
            force += abs(heat.axial).max(0) + abs(heat.bending).max((0, 1)) / span

        def cleaned(stress: Any, power: int) -> Any:
            if stress is None:
                return None
            return stress - lax.stop_gradient(stress * (abs(stress).max(0) < _ROUNDING * force * span**power))

        return prestress._replace(stresses=Stresses(*map(cleaned, prestress.stresses, (0, 1, 0, 1, 2))))

    def as_motion(self, vector: Vector) -> Displacements:
        return Displacements(*self.as_loads(vector))

    def prestress_at(self, value: Array) -> Prestress | None:
        if self.reference is None:
            return self.base
        scaled = jax.tree.map(lambda a: value * a, self.reference)
        return scaled if self.base is None else jax.tree.map(jnp.add, self.base, scaled)

    def stiffness(self, value: Array, factorised: Factorised | None = None) -> Stiffness:
        """The stiffness whose members hold the tensions at this value. It is always positive definite."""
        structure, prestress = self.structure, self.prestress_at(value)
        own = structure.connectivity.springs
        springs = self._springs if self._springs is None or own is None else self._springs + own
        if prestress is None:
            return structure.stiffness(None, factorised, springs)
        pulled = jnp.maximum(structure.mean_axial_forces(prestress), 0.0)
        return structure.stiffness(structure.sections.tension(pulled, structure.pieces.span), factorised, springs)

    def _load(self, moved: Displacements) -> Loads:
        if self.reference is None:
            return self.structure.mass_product(moved, self._rotary_inertia)
        return jax.tree.map(jnp.negative, self.structure.geometric_product(self.reference, moved))

    def base_stiffness(self, stiffness: Stiffness, moved: Displacements) -> Loads:
        elastic = self.structure.elastic_product(stiffness, moved)
        if self.shift is not None:
            elastic = jax.tree.map(lambda a, b: a + self.shift * b, elastic, self.load(moved))
        if self.base is None:
            return elastic
        return jax.tree.map(jnp.add, elastic, self.structure.geometric_product(self.base, moved))

    def rest(self, members: Members, value: Array, vector: Vector) -> Vector:
        """The whole matrix at this value times a vector, less what the stiffness of these members holds."""
        moved, prestress = self.as_motion(vector), self.prestress_at(value)
        inertia = value if self.shift is None else value - self.shift
        product = -inertia * flat(self.load(moved)) if self.reference is None else jnp.zeros_like(vector)
        if self._springs is not None:
            product -= flat(self.blank._replace(nodes=self._springs * moved.nodes))
        if prestress is None:
            return product
        return product + flat(self.structure.geometric_product(prestress, moved, members.tension))

    def at_joints(self, value: Array) -> tuple[AtNodes, Any]:
        """The whole matrix's diagonal of springs and point masses, and its blocks of the connectors, with penalties."""
        structure, prestress, springs = self.structure, self.prestress_at(value), self.structure.connectivity.springs
        inertia = 0.0 if self.reference is not None else value if self.shift is None else value - self.shift
        blocks: Any = structure.connectors and structure.connectors.elastic_blocks(rigid=True)
        if structure.connectors and prestress is not None and prestress.connector_forces is not None:
            blocks += structure.connectors.geometric_blocks(prestress.connector_forces)
        return (0.0 if springs is None else springs) - inertia * structure.point_masses, blocks

    def flexibility(self, stiffness: Stiffness, forces: Vector) -> Vector:
        """The response to a small residual fits together to its own rounding, if the large forces cancel first."""
        loads = self.as_loads(forces)
        ends, inside = stiffness.members.without_constraint_forces(MemberLoads(loads.ends, loads.inside))
        return flat(stiffness.solve(loads._replace(ends=ends, inside=inside)).displacements)

    def slenderness(self) -> tuple[Array, Array, Array]:
        """The greatest of the members' reference stresses, each over about the one that would buckle that member.

        The first counts compression and moments, the second tension too, and the third tension alone.
        """
        if self.reference is None:
            return jnp.zeros(()), jnp.zeros(()), jnp.zeros(())
        sections, pieces, stresses = self.structure.sections, self.structure.pieces, self.reference.stresses
        euler = pieces.spread(np.pi**2 * sections.EI.min(0) / pieces.span**2)
        axial, bent = stresses.axial / euler, 0.0
        if stresses.torque is not None:
            moments = abs(jnp.concatenate([stresses.moments, stresses.torque], axis=1)).max((0, 1))
            bent = moments / jnp.sqrt(euler * pieces.spread(sections.GJ + sections.ECw * (np.pi / pieces.span) ** 2))
        return (jnp.maximum(-axial[0], 0.0) + bent).max(), (abs(axial).max(0) + bent).max(), axial[0].max()
