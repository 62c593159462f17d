"""The results of `buckling` and `vibration`."""

import abc
import dataclasses
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbeam.model import geometry
from jaxbeam.model.packing import indices
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.arrays import divide, tree_take
from jaxbeam.results.modal_mass import mass_along_axes, modal_masses
from jaxbeam.results.result import ByName, Result, for_each_design, take
from jaxbeam.results.state import Shape, for_each
from jaxbeam.results.status import nan_if_failed
from jaxbeam.runtime.compiling import compiled

_EQUAL = 1e-7  # the difference of two peaks that is rounding
_ONLY_TWISTS = 1e-6  # a mode's translation, over its rotation times the shortest length


class Modal(Result):
    """Eigenvalues and their modes."""

    shapes: Shape  # of any scale, with the modes on the axis after the batch's

    @property
    def modes(self) -> tuple[Shape, ...]:
        """The modes, whose largest translation along a global axis is +1; or rotation, if one only twists."""
        return self._listed(normalised(self.shapes))

    def _listed(self, shapes: Shape) -> tuple[Shape, ...]:
        axis = np.ndim(self.status)
        return tuple(take(shapes, i, axis=axis) for i in range(shapes.status.shape[axis]))

    @abc.abstractmethod
    def table(self) -> tuple[str, list[dict[str, float]]]:
        """A heading, and the numbers that describe each mode, the eigenvalue first."""

    def _dict(self, key: str, values: Array) -> dict[str, Any]:
        return self._heading() | {key: np.asarray(values).tolist(), "modes": [mode.to_dict() for mode in self.modes]}


class Buckling(Modal):
    """What `buckling` returns: the critical load `factors`, in ascending order, and their `modes`."""

    factors: Float[Array, "*batch mode"]  # ascending

    def to_dict(self) -> dict[str, Any]:
        return self._dict("factors", self.factors)

    def table(self) -> tuple[str, list[dict[str, float]]]:
        return "Buckling load factors", [{"factor": factor} for factor in self.factors.tolist()]


class Vibration(Modal):
    """What `vibration` returns: the natural frequencies `omega`, in ascending order, and their `modes`."""

    omega: Float[Array, "*batch mode"]  # ascending, in radians per unit time
    about: Shape | None = None  # the deflected state of a space frame, with which its sections have turned
    rotary_inertia: bool = eqx.field(default=False, static=True)

    @property
    def frequency(self) -> Float[Array, "*batch mode"]:
        """In cycles per unit time."""
        return _cycles(self.omega)[0]

    @property
    def period(self) -> Float[Array, "*batch mode"]:
        """Infinite for a rigid body."""
        return _cycles(self.omega)[1]

    @property
    def total_mass(self) -> Float[Array, "*batch"]:
        """That of the members and the nodes. If point masses differ by direction, it is the greatest along any axis."""
        return _total_mass(self)

    @property
    def effective_mass(self) -> ByName[Float[Array, "*batch mode"]]:
        """By translation, as `effective_mass.ux`. Of the modes of a repeated frequency only the sum has a meaning."""
        names, masses = DOFS[(axes := self.shapes.frame.layout.dimension)][:axes], _effective_masses(self)
        return ByName("translation", indices(names), masses.__getitem__)

    @property
    def mass_normalised_modes(self) -> tuple[Shape, ...]:
        """The `modes`, each scaled to a modal mass of one."""
        return self._listed(_mass_normalised(self))

    def to_dict(self) -> dict[str, Any]:
        return self._dict("omega", self.omega) | {
            "frequency": np.asarray(self.frequency).tolist(),
            "period": [period if period < math.inf else None for period in np.asarray(self.period).tolist()],
            "total_mass": float(self.total_mass),
            "effective_mass": {name: np.asarray(masses).tolist() for name, masses in self.effective_mass.items()},
        }

    def table(self) -> tuple[str, list[dict[str, float]]]:
        rows = np.transpose([self.omega, self.frequency, self.period]).tolist()
        return "Natural frequencies", [dict(zip(("omega", "frequency", "period"), row, strict=True)) for row in rows]


@compiled
def _cycles(omega: Array) -> tuple[Array, Array]:
    return omega / math.tau, jnp.where(omega == 0, jnp.inf, divide(math.tau, omega))


@for_each_design
def _total_mass(result: Vibration) -> Array:
    return nan_if_failed(result.status) * mass_along_axes(tree_take(result.shapes.frame, 0)).max()


def _orthonormal_loads(result: Vibration) -> tuple[Array, ...]:
    matrix, loads = modal_masses(result.shapes, result.about, rotary_inertia=result.rotary_inertia)
    # Gram and Schmidt's process, which the modes of a repeated frequency need, and above all their derivatives.
    effective = jnp.zeros_like(loads)

    def eliminate(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, loads, effective = state
        row, load = matrix[index] / matrix[index, index], loads[:, index]
        effective = effective.at[:, index].set(load**2 / matrix[index, index])
        return matrix - matrix[:, index, None] * row, loads - load[:, None] * row, effective

    return tuple(nan_if_failed(result.status) * lax.fori_loop(0, len(matrix), eliminate, (matrix, loads, effective))[2])


def _scaled_by_mass(result: Vibration) -> Shape:
    masses = jnp.diagonal(modal_masses(result.shapes, result.about, rotary_inertia=result.rotary_inertia).matrix)
    return _divided(result.shapes, jnp.sign(_peak(result.shapes)) * jnp.sqrt(masses))


_effective_masses, _mass_normalised = (
    for_each_design(function, width=lambda result: 256 / len(result.shapes.frame.layout.members))
    for function in (_orthonormal_loads, _scaled_by_mass)
)


def shared_by_repeats(values: Float[Array, " mode"], repeats: Bool[Array, "mode mode"]) -> Float[Array, " mode"]:
    """The copies of a repeated eigenvalue have no derivatives of their own, so each takes their mean."""
    return jnp.sum(jnp.where(repeats, values, 0.0), axis=1) / repeats.sum(axis=1)


@for_each
def _peak(shape: Shape) -> Float[Array, ""]:
    highest, lowest = shape.fields.extremes()

    def greatest(names: list[str]) -> Array:
        peaks = jnp.stack([getattr(side, name) for side in (highest, lowest) for name in names], axis=1).ravel()
        # Of peaks that are equal but for rounding, always the same one.
        return peaks[jnp.argmax(abs(peaks) >= (1 - _EQUAL) * abs(peaks).max())]

    if shape.frame.layout.dimension == 2:
        return greatest(["ux", "uy"])
    move, turn = greatest(["ux", "uy", "uz"]), greatest(["rx", "ry", "rz"])
    return jnp.where(abs(move) > _ONLY_TWISTS * abs(turn) * geometry.lengths(shape.frame).min(), move, turn)


@compiled
def normalised(shapes: Shape) -> Shape:
    return _divided(shapes, _peak(shapes))


def _divided(shapes: Shape, sizes: Float[Array, "*batch"]) -> Shape:
    moved = shapes.node_displacements / sizes[..., None, None]
    return dataclasses.replace(shapes, node_displacements=moved, fields=shapes.fields.divided(sizes))
