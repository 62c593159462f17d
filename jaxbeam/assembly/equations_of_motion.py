"""The equations of a frame in large motion over one step of a collocation method, and their Newton matrix.

The velocities of the masses and the strains are variables of their own, whose rates the kinematics give at each stage.
The energy is quadratic in those, so Gauss's method keeps it exactly. What little they drift from the positions causes
no force; a step of Radau's method starts from the positions' own.

The unknowns are the slots of the joints, held ones too; and then each part's own, with its multipliers last.
"""

import functools
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.assembly.moving_parts import Members, Nodes, Part
from jaxbeam.assembly.ritz.forced import Damping
from jaxbeam.elements.dynamic_rod import Kinematics
from jaxbeam.model.frame import Layout
from jaxbeam.numerics import attitudes
from jaxbeam.numerics.arrays import leading, tree_take, tree_where
from jaxbeam.numerics.banded import BandMatrix, Factors
from jaxbeam.numerics.collocation import Tableau, tableau
from jaxbeam.numerics.dense import contract, exchanged, total
from jaxbeam.numerics.loops import with_lanes

Unknowns = Float[Array, " unknown"]
Stages = Float[Array, "3 unknown"]

_PENALTY = 1e3  # of a rigid link in the Newton matrix alone, over what is beside it. Each iteration gains as much.


class PartState(NamedTuple):
    velocity: Array
    spin: Array  # in the undeformed global axes, as the body sees them
    strain: Array
    tie: Array
    strain_rate: Array  # for the estimate of the error


class Step(NamedTuple):
    start: Unknowns
    states: tuple[PartState, ...]
    length: Float[Array, ""]
    is_radau: Bool[Array, ""]
    factors: Float[Array, "3 column"]  # of the load cases, and then the ground's accelerations
    held: Stages | None  # forces that hold the frame in its initial state


class Evaluation(NamedTuple):
    residual: Stages  # at a held slot, its reaction
    states: tuple[PartState, ...]  # at the step's end
    forces: tuple[Kinematics, ...]  # at the last stage, without the loads
    defects: tuple[Kinematics, ...]  # the jumps of the rates at the step's start
    energy: Float[Array, "4"]  # at the start and at the stages


class Matrices(NamedTuple):
    """A part's, with its multipliers."""

    stiffness: Float[Array, "n n lane"]
    damping: Float[Array, "n n lane"]
    mass: Float[Array, "n n lane"]
    jacobian: Kinematics  # by unknown, with spins for the turns


class NewtonMatrix(NamedTuple):
    """K + σ C + σ² M for some numbers σ, on the last axis."""

    parts: tuple[Complex[Array, "n n lane sigma"], ...]  # with their own unknowns exchanged
    joints: Factors


@functools.lru_cache(maxsize=64)
def _band(layout: Layout, outer: tuple[tuple[bytes, int], ...]) -> BandMatrix:
    dofs = dof_map(layout)
    return BandMatrix(int(dofs.free.sum()), *(dofs.equations[np.frombuffer(a, int).reshape(n, -1)] for a, n in outer))


def _rows(arrays: Any, axis: int) -> Array:
    """One after another on this axis, with which their others but the lanes are merged."""
    return jnp.concatenate([a.reshape(*a.shape[:axis], -1, a.shape[-1]) for a in arrays], axis)


def _by_stage(matrix: Float[Array, "row 3"], stages: Float[Array, "3 ..."]) -> Float[Array, "row ..."]:
    return contract(leading(matrix.T, stages[None]), stages[:, None])


def _angular_momentum(inertia: Array, spin: Array) -> Array:
    return contract(inertia, spin[:, None])


class EquationsOfMotion(eqx.Module):
    parts: tuple[Part, ...]
    damping: Damping
    ground: tuple[int, ...] = eqx.field(static=True)

    @property
    def layout(self) -> Layout:
        return self.parts[0].joints.layout

    @property
    def members(self) -> Members:
        return cast(Members, self.parts[0])

    @property
    def nodes(self) -> Nodes:
        return cast(Nodes, self.parts[1])

    @property
    def places(self) -> list[Int[np.ndarray, "unknown lane"]]:
        """Where each part's unknowns lie among all."""
        places, first = [], len(dof_map(self.layout).free)
        for part in self.parts:
            own = np.arange((part.inner + len(part.properties.is_tied)) * part.outer.shape[1])
            places.append(np.vstack([part.outer, first + own.reshape(-1, part.outer.shape[1])]))
            first += len(own)
        return places

    @property
    def free(self) -> Bool[np.ndarray, " unknown"]:
        joints = dof_map(self.layout).free
        return np.append(joints, np.ones(max(places.max() for places in self.places) + 1 - len(joints), bool))

    @property
    def is_damped(self) -> Bool[Array, ""]:
        given = jax.tree.leaves((self.damping, [part.properties.dampers for part in self.parts]))
        return jnp.array([(values > 0).any() for values in given], bool).any()

    def split(self, unknowns: Float[Array, "... unknown"]) -> list[list[Array]]:
        """Each part's displacements, and its multipliers."""
        pairs = zip(self.parts, self.places, strict=True)
        return [jnp.split(unknowns[..., places], [len(part.outer) + part.inner], axis=-2) for part, places in pairs]

    def gathered(self, by_part: list[Array]) -> Float[Array, "... unknown"]:
        """The sum on each unknown, of values on the first of each part's."""
        total = jnp.zeros((*by_part[0].shape[:-2], len(self.free)), by_part[0].dtype)
        for places, values in zip(self.places, by_part, strict=True):
            total = total.at[..., places[: values.shape[-2]]].add(values)
        return total

    def _viscosity(self, part: Part) -> Any:
        stiffness, dampers = part.properties.stiffness, part.properties.dampers
        internal = 0.0 if self.damping.stiffness is None else self.damping.stiffness * stiffness
        return internal if dampers is None else internal + dampers

    def loaded(self, part: Part, forces: Kinematics, turn: Array, factors: Array) -> Kinematics:
        """The forces less the loads, whose couples work on the attitudes."""
        (mass, _, stiffness, _, loads, free, *_), cases = part.properties, len(factors) - len(self.ground)
        if self.ground:
            ground = np.eye(len(mass))[:, self.ground] @ factors[cases:]
            forces = forces._replace(move=forces.move + mass * leading(ground, mass))
        if free is not None:
            forces = forces._replace(strain=forces.strain - stiffness * jnp.tensordot(factors[:cases], free, 1))
        if loads is None:
            return forces
        force, couple = loads.turned(turn, factors)
        return forces._replace(move=forces.move - force, turn=forces.turn - attitudes.conjugate_of(turn, couple))

    def evaluate(self, step: Step, changes: Stages) -> Evaluation:
        """`changes` are those of the unknowns from the step's start to its stages."""
        method = tableau(step.is_radau)
        values, rates = self.split(step.start + changes), self.split(method.derivative @ changes / step.length)
        found = map(functools.partial(self._evaluate, step), self.parts, step.states, values, rates)
        residuals, states, forces, defects, energies = zip(*found, strict=True)
        residual = self.gathered(list(residuals)) - (0.0 if step.held is None else step.held)
        return Evaluation(residual, states, forces, defects, total(energies))

    def _evaluate(self, step: Step, part: Part, state: PartState, values: list[Array], rates: list[Array]) -> tuple:
        """One part's share of each field of the `Evaluation`."""
        (mass, inertia, stiffness, is_tied, *_), (unknowns, multipliers) = part.properties, values
        method, length = tableau(step.is_radau), step.length
        at, linear = jax.linearize(jax.vmap(part.kinematics), unknowns)
        rate, per_mass = linear(rates[0]), 0.0 if self.damping.mass is None else self.damping.mass
        spin = jax.vmap(attitudes.spin)(at.turn, rate.turn)
        acceleration = _by_stage(method.derivative / length, rate.move - state.velocity)
        strain = state.strain + _by_stage(length * method.integral, rate.strain)
        tie = step.is_radau * state.tie + _by_stage(length * method.integral, rate.tie)

        free = part.properties.free
        free = 0.0 if free is None else jnp.tensordot(step.factors[0, : len(free)], free, 1)
        energy = (mass * state.velocity**2).sum() + (stiffness * (state.strain - free) ** 2).sum()
        power = (mass * rate.move * acceleration).sum((1, 2, 3))
        power += (stiffness * (strain - free) * rate.strain).sum((1, 2))
        moment = 0 * spin
        if inertia is not None:
            momentum_of = jax.vmap(functools.partial(_angular_momentum, inertia))
            momentum, change = momentum_of(spin), momentum_of(_by_stage(method.derivative / length, spin - state.spin))
            gyroscopic = jax.vmap(attitudes.moment_of)(spin, momentum) if len(inertia) == 3 else 0.0
            moment = change + per_mass * momentum + gyroscopic
            power += (spin * change).sum((1, 2, 3))
            energy += (state.spin * _angular_momentum(inertia, state.spin)).sum()

        forces = Kinematics(
            move=mass * (acceleration + per_mass * rate.move),
            turn=jax.vmap(attitudes.conjugate_of)(at.turn, moment),
            strain=stiffness * strain + self._viscosity(part) * rate.strain,
            tie=multipliers,
        )
        loaded = jax.vmap(functools.partial(self.loaded, part))(forces, at.turn, step.factors)
        (residual,) = jax.linear_transpose(linear, unknowns)(loaded)
        residual = jnp.concatenate([residual, jnp.where(is_tied, tie, multipliers)], axis=1)

        def at_end(first: Array, stages: Array) -> Array:
            return first + _by_stage(method.powers.sum(0, keepdims=True), stages - first)[0]

        def jump(before: Array, stages: Array) -> Array:
            return _by_stage(method.to_ends[:1], stages)[0] - before

        following = PartState(
            velocity=at_end(state.velocity, rate.move),
            spin=at_end(state.spin, spin),
            strain=jnp.where(step.is_radau, at.strain[-1], at_end(state.strain, strain)),
            tie=step.is_radau * at.tie[-1],
            strain_rate=_by_stage(method.to_ends[1:], rate.strain)[0],
        )
        defects = Kinematics(
            jump(state.velocity, rate.move), jump(state.spin, spin), jump(state.strain_rate, rate.strain), state.tie
        )
        energies = energy / 2 + jnp.append(0.0, length * method.integral @ power)
        return residual, following, tree_take(forces, -1), defects, energies

    def matrices(
        self, unknowns: Unknowns, forces: tuple[Kinematics, ...], factors: Array | None
    ) -> tuple[Matrices, ...]:
        """With the geometric stiffness of these forces, and of the loads if they have `factors`."""
        return tuple(
            self._matrices(part, at, force, factors)
            for part, (at, _), force in zip(self.parts, self.split(unknowns), forces, strict=True)
        )

    def _matrices(self, part: Part, unknowns: Array, forces: Kinematics, factors: Array | None) -> Matrices:
        (mass, inertia, stiffness, is_tied, *_), ties = part.properties, len(forces.tie)

        def with_forces(unknowns: Array) -> tuple[Kinematics, Array]:
            at, backwards = jax.vjp(part.kinematics, unknowns)
            return at, backwards(forces if factors is None else self.loaded(part, forces, at.turn, factors))[0]

        (at, _), linear = jax.linearize(with_forces, unknowns)
        jacobian, geometric = jax.vmap(lambda unit: linear(unit[:, None] + 0 * unknowns))(jnp.eye(len(unknowns)))
        jacobian = jacobian._replace(turn=jax.vmap(functools.partial(attitudes.spin, at.turn))(jacobian.turn))

        def gram(rows: Array, weighted: Array) -> Array:
            flat = (a.reshape(len(a), -1, a.shape[-1]) for a in (rows, weighted))
            return jnp.pad(jnp.einsum("irl,jrl->ijl", *flat), ((0, ties), (0, ties), (0, 0)))

        inertial = gram(jacobian.move, mass * jacobian.move)
        if inertia is not None:
            inertial += gram(jacobian.turn, jax.vmap(functools.partial(_angular_momentum, inertia))(jacobian.turn))
        elastic = gram(jacobian.strain, stiffness * jacobian.strain)
        rayleigh = zip(self.damping[:2], (elastic, inertial), strict=True)
        viscous = sum((factor * matrix for factor, matrix in rayleigh if factor is not None), 0 * elastic)
        if part.properties.dampers is not None:
            viscous += gram(jacobian.strain, part.properties.dampers * jacobian.strain)
        idle = np.eye(ties)[..., None] * ~is_tied
        bordered = jnp.vstack(
            [jnp.hstack([geometric.swapaxes(0, 1), jacobian.tie]), jnp.hstack([jacobian.tie.swapaxes(0, 1), idle])]
        )
        return Matrices(elastic + bordered, viscous, inertial, jacobian)

    @property
    def _band(self) -> BandMatrix:
        return _band(self.layout, tuple((part.outer.astype(int).tobytes(), len(part.outer)) for part in self.parts))

    def factorised(self, matrices: tuple[Matrices, ...], sigma: Complex[Array, " sigma"]) -> NewtonMatrix:
        blocks = []
        for part, (stiffness, damping, mass, _) in zip(self.parts, matrices, strict=True):
            block = stiffness[..., None] + sigma * (damping[..., None] + sigma * mass[..., None])
            if (penalty := part.properties.penalty) is not None:
                ties = np.arange(-penalty.shape[1], 0)
                beside = penalty[0, ..., None] + abs(sigma) ** 2 * penalty[1, ..., None]
                block = block.at[ties, ties].add(-1 / (_PENALTY * beside))
            exchange = with_lanes(functools.partial(exchanged, kept=len(part.outer)))
            blocks.append(exchange(block) if len(block) > len(part.outer) else block)
        leading_blocks = (
            block[: len(part.outer), : len(part.outer)] for part, block in zip(self.parts, blocks, strict=True)
        )
        return NewtonMatrix(tuple(blocks), self._band.factorise(*leading_blocks))

    def solve(self, matrix: NewtonMatrix, right: Complex[Array, "unknown sigma"]) -> Complex[Array, "unknown sigma"]:
        free, parts = dof_map(self.layout).free, list(zip(self.parts, self.places, matrix.parts, strict=True))
        parts = [
            (places[:n], places[n:], block) for part, places, block in parts if (n := len(part.outer)) < len(places)
        ]
        joints = right[: len(free)]
        clamped = [(block[:, len(outer) :] * right[own]).sum(1) for outer, own, block in parts]
        for (outer, _, _), values in zip(parts, clamped, strict=True):
            joints = joints.at[outer].add(-values[: len(outer)])
        solved = self._band.solve(matrix.joints, joints[free, None])[:, 0]
        joints = jnp.zeros_like(joints).at[np.flatnonzero(free)].set(solved)
        inner = [
            values[len(outer) :] + (block[len(outer) :, : len(outer)] * joints[outer]).sum(1)
            for (outer, _, block), values in zip(parts, clamped, strict=True)
        ]
        return jnp.concatenate([joints, *(values.reshape(-1, right.shape[1]) for values in inner)])

    def correction(self, matrix: NewtonMatrix, method: Tableau, residual: Stages) -> Stages:
        """The Newton matrix is that of the method's eigenvalues, over the step's length."""
        return (method.from_modes @ self.solve(matrix, (method.to_modes @ residual).T).T).real

    def defect_forces(self, matrices: tuple[Matrices, ...], defects: tuple[Kinematics, ...], sigma: Array) -> Unknowns:
        """The Newton matrix of this σ turns them into the displacement that the defects cause in the time 1/σ.

        That is Shampine's filter: a mode that is far too quick for the step counts by its amplitude, or less.
        """

        def of_part(part: Part, matrix: Matrices, defect: Kinematics) -> Array:
            mass, inertia = part.properties[:2]
            turning = 0 * defect.turn if inertia is None else _angular_momentum(inertia, defect.turn)
            forces = sigma * mass * defect.move, sigma * turning, self._viscosity(part) * defect.strain
            return jnp.einsum("url,rl->ul", _rows(matrix.jacobian[:3], 1), _rows(forces, 0))

        return self.gathered(list(map(of_part, self.parts, matrices, defects)))

    def greatest_motion(self, matrices: tuple[Matrices, ...], change: Unknowns, lever: Array) -> Float[Array, ""]:
        """The greatest translation, or rotation times the lever, of any point in a small change."""
        pairs = zip(matrices, self.split(change), strict=True)
        motions = (
            jnp.einsum("url,ul->rl", _rows([matrix.jacobian.move, lever * matrix.jacobian.turn], 1), own).ravel()
            for matrix, (own, _) in pairs
        )
        return abs(jnp.concatenate(list(motions))).max()

    def wrapped(self, start: Unknowns, values: Float[Array, "... unknown"]) -> Float[Array, "... unknown"]:
        """The values with the opposite rotation vector at each node that turns freely and is past a half turn."""
        space, slots = self.parts[0].joints.space, dof_map(self.layout).at_nodes[:, 3:6]
        if space is None:
            return values
        is_past = ((lax.stop_gradient(start)[slots] ** 2).sum(-1) > np.pi**2) & dof_map(self.layout).free[slots].all(1)
        is_past = (is_past if space.is_counted is None else is_past & ~space.is_counted)[:, None]
        angles = jnp.linalg.norm(tree_where(is_past, values[..., slots], 1.0), axis=-1, keepdims=True)
        return values.at[..., slots].multiply(1 - is_past * 2 * np.pi / angles)
