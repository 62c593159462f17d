"""A frame's matrix, kept member by member.

The blocks stay in local axes, so that a large EA does not leak into bending when a product is taken. A solve condenses
each member's bubbles, and eliminates the joints in a band.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, Protocol, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.assembly.ritz.linked_nodes import LinkedNodes, at_nodes, linked_slots
from jaxbeam.model.frame import Layout
from jaxbeam.numerics import lapack
from jaxbeam.numerics.banded import Factorisation
from jaxbeam.numerics.lobpcg import DENSE, Block

_ROUNDOFF = 2.0**-53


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
    links: LinkedNodes | None = None
    among: Float[Array, "2 linked linked"] | None = None  # what acts through their projector, and what beside it

    def _map(self, function: Callable[..., Array], *others: Self) -> Self:
        blocks = ((each.inner, each.outer, each.among) for each in (self, *others))
        inner, outer, among = jax.tree.map(function, *blocks)
        return dataclasses.replace(self, inner=inner, outer=outer, among=among)

    def __add__(self, other: Self) -> Self:
        return self._map(operator.add, other)

    def __mul__(self, factor: Any) -> Self:
        return self._map(lambda blocks: blocks * factor)

    @property
    def T(self) -> Self:
        return self._map(lambda blocks: blocks.mT)

    def with_blocks(self, inner: Array, nodes: Float[Array, "node slot slot"]) -> Self:
        """Another matrix of the same frame."""
        among = None if self.among is None else jnp.zeros_like(self.among).at[0].set(at_nodes(self.layout, nodes))
        return dataclasses.replace(self, inner=inner, outer=dof_map(self.layout).on_members(nodes), among=among)

    def plus(self, outer: Array | float = 0.0, among: Array | None = None) -> Self:
        return dataclasses.replace(
            self, outer=self.outer + outer, among=self.among if among is None else self._among.at[0].add(among)
        )

    @property
    def _among(self) -> Array:
        return cast(Array, self.among)

    @property
    def unconstrained(self) -> Self:
        """The matrix without the rigid links."""
        return dataclasses.replace(self, links=None, among=None if self.among is None else self._among.at[1].set(0.0))

    def constrained(self, block: Block, *, forces: bool = False) -> Block:
        """The displacements that the unknowns stand for; or the work of `forces` on the unknowns."""
        if self.links is None:
            return block
        linked = linked_slots(self.layout).unknowns
        return block.at[linked].set((self.links.project_forces if forces else self.links.project)(block[linked]))

    def at_nodes(self, vector: Float[Array, " unknown"]) -> Float[Array, "node slot"]:
        vector = vector if self.links is None else self.constrained(vector[:, None])[:, 0]
        return vector[dof_map(self.layout).at_nodes]

    def _at_links(self, block: Block) -> Block:
        linked = linked_slots(self.layout).unknowns
        through = jnp.zeros(block.shape, jnp.result_type(block, self._among))
        through = through.at[linked].set(self._among[0] @ self.constrained(block)[linked])
        return self.constrained(through, forces=True).at[linked].add(self._among[1] @ block[linked])

    def _with_joints(self, local: Float[Array, "member dof column"], block: Block) -> Block:
        product = self.assemble(local, self.outer @ self.split(block)[0])
        return product if self.among is None else product + self._at_links(block)

    def size_beside(self, stiffness: Self) -> Array:
        """The greatest entry of the members' blocks, in units that give `stiffness` a diagonal of ones."""
        sizes = jnp.sqrt(abs(jnp.diagonal(stiffness.inner, axis1=1, axis2=2)))
        return jnp.max(abs(self.inner) / (sizes[:, :, None] * sizes[:, None]))

    @property
    def free(self) -> Bool[Any, " unknown"]:
        return dof_map(self.layout).all_free(self.inner.shape[-1] - self.transformation.shape[1])

    def split(self, block: Block) -> tuple[Float[Array, "member touched column"], Float[Array, "member bubble column"]]:
        dofs = dof_map(self.layout)
        bubbles = block[len(dofs.free) :].reshape(len(self.transformation), -1, block.shape[1])
        return self.constrained(block)[dofs.touched], bubbles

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
        return self._with_joints(self.inner @ (self.relative(block) + lost) + translated, block)

    def rounding(self, block: Block) -> Float[Array, "member dof column"]:
        """About the error in the elements' forces, which are small differences of large terms in a stiff one."""
        return _ROUNDOFF * abs(self.inner) @ abs(self.local(block))

    def assemble(self, local: Float[Array, "member dof column"], touched: Array | float = 0.0) -> Block:
        """The transpose of `local`, with more on the joints."""
        dofs, ends = dof_map(self.layout), self.transformation.shape[1]
        touched = touched + self.transformation.mT @ local[:, :ends]
        joints = jnp.zeros((len(dofs.free), local.shape[2]), touched.dtype).at[dofs.touched].add(touched)
        return jnp.concatenate([self.constrained(joints, forces=True), local[:, ends:].reshape(-1, local.shape[2])])

    def __matmul__(self, block: Block) -> Block:
        if block.ndim == 1:
            return (self @ block[:, None])[:, 0]
        return self._with_joints(self.inner @ self.local(block), block)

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
        if self.among is None:
            joints = dofs.touched_band.solver(jnp.moveaxis(condensed, 0, -1), definite=definite)
        else:
            joints = _dense_solver(self._linked_joints(condensed), definite)

        def solve(right: Block) -> Block:
            clamped = inside(self.split(right)[1])
            fixed_end_forces = self.transformation.mT @ (coupling @ clamped)
            loads = right[: len(dofs.free)].astype(clamped.dtype)
            loads -= self.constrained(jnp.zeros_like(loads).at[dofs.touched].add(fixed_end_forces), forces=True)
            moved = jnp.zeros_like(loads).at[dofs.free].set(joints.solve(loads[dofs.free]))
            bubbles = clamped - follow @ (self.transformation @ self.constrained(moved)[dofs.touched])
            return jnp.concatenate([moved, bubbles.reshape(-1, right.shape[1])])

        sign = joints.sign * factors.determinant_sign.prod() if isinstance(factors, lapack.LU) else None
        return Factorisation(solve, joints.definite & jnp.isfinite(follow).all(), sign)

    def _linked_joints(self, blocks: Float[Array, "member touched touched"]) -> Float[Array, "free free"]:
        """The projector fills the band in, so the matrix is dense."""
        dofs, linked = dof_map(self.layout), linked_slots(self.layout).unknowns
        whole = jnp.zeros((len(dofs.free),) * 2, blocks.dtype)
        whole = whole.at[dofs.touched[:, :, None], dofs.touched[:, None]].add(blocks)
        whole = whole.at[np.ix_(linked, linked)].add(self._among[0])
        whole = self.constrained(self.constrained(whole, forces=True).T, forces=True).T
        return whole.at[np.ix_(linked, linked)].add(self._among[1])[np.ix_(dofs.free, dofs.free)]

    def _factorise_dense(self, definite: bool) -> Factorisation:
        chosen = jnp.asarray(np.eye(len(self.free))[:, self.free])
        factors = _dense_solver((self @ chosen)[self.free], definite)
        return factors._replace(solve=lambda right: chosen @ factors.solve(right[self.free]))


def _dense_solver(matrix: Array, definite: bool) -> Factorisation:
    scale = 1 / jnp.sqrt(abs(matrix).max(axis=1, keepdims=True, initial=0.0))
    factors = (lapack.cholesky if definite else lapack.lu)(scale * matrix * scale.T)

    def solve(right: Block) -> Block:
        return scale * factors.solve((scale * right).astype(matrix.dtype))

    if isinstance(factors, lapack.Cholesky):
        return Factorisation(solve, factors.is_definite)
    return Factorisation(solve, jnp.array(False), factors.determinant_sign)
