"""A frame's matrix, kept member by member, and the transformation from its unknowns to the members' local axes.

The blocks stay in local axes, so that a large EA does not leak into bending when a product is taken. A solve condenses
each member's bubbles, and eliminates the joints in a band.
"""

import dataclasses
from typing import Any, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.assembly.dofs import IN_LINE, both_ends, dof_map
from jaxbeam.elements.thin_walled.member import Element
from jaxbeam.model.frame import Frame, Layout
from jaxbeam.model.geometry import support_axes
from jaxbeam.numerics import lapack
from jaxbeam.numerics.banded import Factorisation
from jaxbeam.numerics.lobpcg import DENSE, Block

_ROUNDOFF = 2.0**-53


def node_motions(frame: Frame, elements: Element) -> Float[Array, "member 2 6 touched"]:
    """The translations and rotations of each end's node, in the member's local axes there."""
    dofs = dof_map(frame.layout)
    axes = jax.vmap(lambda element: jnp.stack([element.axes_at(0.0), element.axes_at(1.0)]))(elements)
    axes = axes @ support_axes(frame)[dofs.ends] if "angle" in frame.nodes else axes
    turn = (np.eye(2)[:, None, :, None] * axes[:, :, None, :, None]).reshape(*axes.shape[:2], 6, 6)
    return jnp.asarray(turn) @ np.eye(6)[:, dofs.motions] @ np.eye(len(dofs.motions), dofs.touched.shape[1] // 2)


def transformations(
    frame: Frame, elements: Element
) -> tuple[Float[Array, "member end touched"], Bool[Array, "node slot"]]:
    """The elements' end values from all that they touch. Also which of the nodes' slots are in use."""
    dofs, rows = dof_map(frame.layout), node_motions(frame, elements)
    width, slots = rows.shape[-1], len(dofs.names)
    if dofs.own_rotations.any():
        frees = np.pad(dofs.own_rotations, ((0, 0), (0, 0), (6 - dofs.own_rotations.shape[2], 0)))
        rows = jnp.where(frees[..., None], np.eye(6, width, width - 6), rows)
    if not dofs.warps:
        return both_ends(rows[:, :, dofs.motions]), jnp.asarray(dofs.exists)

    outwards = elements.axes[:, None, 0] * (np.array([1, -1]) * ~dofs.released)[..., None]
    leaving = jnp.zeros((len(dofs.pins), dofs.warps, 3)).at[dofs.ends, dofs.rank].set(outwards)
    cosines = jnp.einsum("meki,mei->mek", leaving[dofs.ends], leaving[dofs.ends, dofs.rank])
    slot = 6 + jnp.argmax((cosines < IN_LINE - 1) | (np.arange(dofs.warps) == dofs.rank[..., None]), axis=2)
    used = jnp.asarray(dofs.exists & (np.arange(slots) < 6)).at[dofs.ends, slot].set(True)
    return both_ends(jnp.concatenate([rows, jax.nn.one_hot(slot, width)[:, :, None]], axis=2)), used


Turns = Float[Array, "member 2 axis touched"]


def end_turns(frame: Frame, elements: Element, transformation: Array) -> tuple[Turns, Turns]:
    """The rotations of each end's node, and of the end itself: about the local axes, or about z alone in a plane."""
    node = both_ends(node_motions(frame, elements)[:, :, 3:]).reshape(len(transformation), 2, 3, -1)
    end = transformation.reshape(len(transformation), 2, -1, transformation.shape[-1])
    return (node, end[:, :, 3:6]) if frame.layout.dimension == 3 else (node[:, :, 2:], end[:, :, 2:])


class MatrixOperator(Protocol):
    """A matrix of a frame, kept member by member or dense."""

    @property
    def T(self) -> Self: ...

    @property
    def free(self) -> Bool[Any, " unknown"]:
        """The unknowns that no support holds."""
        ...

    def __add__(self, other: Self, /) -> Self: ...

    def __mul__(self, factor: Any, /) -> Self: ...

    def __matmul__(self, block: Block, /) -> Block: ...

    def factorise(self, scale: Array, /, *, definite: bool = False) -> Factorisation: ...


class FrameMatrix(eqx.Module):
    layout: Layout = eqx.field(static=True)
    transformation: Float[Array, "member end touched"]
    inner: Float[Array, "member dof dof"]  # the elements'
    outer: Float[Array, "member touched touched"]  # the joints'

    def __add__(self, other: Self) -> Self:
        return dataclasses.replace(self, inner=self.inner + other.inner, outer=self.outer + other.outer)

    def __mul__(self, factor: Any) -> Self:
        return dataclasses.replace(self, inner=self.inner * factor, outer=self.outer * factor)

    @property
    def T(self) -> Self:
        return dataclasses.replace(self, inner=self.inner.mT, outer=self.outer.mT)

    def size_beside(self, stiffness: Self) -> Array:
        """The greatest entry of the members' blocks, in units that give `stiffness` a diagonal of ones."""
        sizes = jnp.sqrt(abs(jnp.diagonal(stiffness.inner, axis1=1, axis2=2)))
        return jnp.max(abs(self.inner) / (sizes[:, :, None] * sizes[:, None]))

    @property
    def free(self) -> Bool[Any, " unknown"]:
        return dof_map(self.layout).all_free(self.inner.shape[-1] - self.transformation.shape[1])

    def split(self, block: Block) -> tuple[Float[Array, "member touched column"], Float[Array, "member bubble column"]]:
        dofs = dof_map(self.layout)
        return block[dofs.touched], block[len(dofs.free) :].reshape(len(self.transformation), -1, block.shape[1])

    def local(self, block: Block) -> Float[Array, "member dof column"]:
        touched, bubbles = self.split(block)
        return jnp.concatenate([self.transformation @ touched, bubbles], axis=1)

    @property
    def _translations(self) -> Float[np.ndarray, "dof axis"]:
        size, axes = self.inner.shape[-1], self.layout.dimension
        return np.eye(size, axes) + np.eye(size, axes, -self.transformation.shape[1] // 2)

    def relative(self, block: Block) -> Float[Array, "member dof column"]:
        """`local`, less the translation of each member's start, beside which a stiff one's strains lose digits."""
        local = self.local(block)
        return local - self._translations @ local[:, : self.layout.dimension]

    def careful_product(self, block: Block, lost: Float[Array, "member dof column"] | float = 0.0) -> Block:
        """The product with the translations taken apart. They strain no straight member, and so add no rounding."""
        translated = (self.inner @ self._translations) @ self.local(block)[:, : self.layout.dimension]
        return self.assemble(self.inner @ (self.relative(block) + lost) + translated, self.outer @ self.split(block)[0])

    def rounding(self, block: Block) -> Float[Array, "member dof column"]:
        """About the error in the elements' forces, which are small differences of large terms in a stiff one."""
        return _ROUNDOFF * abs(self.inner) @ abs(self.local(block))

    def assemble(self, local: Float[Array, "member dof column"], touched: Array | float = 0.0) -> Block:
        """The transpose of `local`, with more on the joints."""
        dofs, ends = dof_map(self.layout), self.transformation.shape[1]
        touched = touched + self.transformation.mT @ local[:, :ends]
        joints = jnp.zeros((len(dofs.free), local.shape[2]), touched.dtype).at[dofs.touched].add(touched)
        return jnp.concatenate([joints, local[:, ends:].reshape(-1, local.shape[2])])

    def __matmul__(self, block: Block) -> Block:
        if block.ndim == 1:
            return (self @ block[:, None])[:, 0]
        return self.assemble(self.inner @ self.local(block), self.outer @ self.split(block)[0])

    def factorise(self, scale: Float[Array, "member bubble"], *, definite: bool = False) -> Factorisation:
        """`scale` brings the bubbles' stiffnesses near one."""
        if self.free.sum() <= DENSE:
            return self._factorise_dense(definite)
        dofs, ends, scale = dof_map(self.layout), self.transformation.shape[1], scale[..., None]
        block = scale * self.inner[:, ends:, ends:] * scale.mT
        factors = (lapack.cholesky if definite else lapack.lu)(block)

        def inside(right: Array) -> Array:
            return scale * factors.solve((scale * right).astype(block.dtype))

        follow, coupling = inside(self.inner[:, ends:, :ends]), self.inner[:, :ends, ends:]
        condensed = self.inner[:, :ends, :ends] - coupling @ follow
        condensed = self.transformation.mT @ condensed @ self.transformation + self.outer
        joints = dofs.touched_band.solver(jnp.moveaxis(condensed, 0, -1), definite=definite)

        def solve(right: Block) -> Block:
            clamped = inside(self.split(right)[1])
            fixed_end_forces = self.transformation.mT @ (coupling @ clamped)
            loads = right[: len(dofs.free)].astype(clamped.dtype).at[dofs.touched].add(-fixed_end_forces)
            moved = jnp.zeros_like(loads).at[dofs.free].set(joints.solve(loads[dofs.free]))
            bubbles = clamped - follow @ (self.transformation @ moved[dofs.touched])
            return jnp.concatenate([moved, bubbles.reshape(-1, right.shape[1])])

        sign = joints.sign * factors.determinant_sign.prod() if isinstance(factors, lapack.LU) else None
        return Factorisation(solve, joints.definite & jnp.isfinite(follow).all(), sign)

    def _factorise_dense(self, definite: bool) -> Factorisation:
        chosen = jnp.asarray(np.eye(len(self.free))[:, self.free])
        whole = (self @ chosen)[self.free]
        scale = 1 / jnp.sqrt(abs(whole).max(axis=1, keepdims=True))
        whole = scale * whole * scale.T
        factors = (lapack.cholesky if definite else lapack.lu)(whole)

        def solve(right: Block) -> Block:
            return chosen @ (scale * factors.solve((scale * right[self.free]).astype(whole.dtype)))

        if isinstance(factors, lapack.Cholesky):
            return Factorisation(solve, factors.is_definite)
        return Factorisation(solve, jnp.array(False), factors.determinant_sign)
