"""The tangent stiffness of a space frame's joints, and its solution."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxbeam.assembly.dofs import AtEnds, Free
from jaxbeam.assembly.shooting.connections import EndCases, FreeCases
from jaxbeam.assembly.space_joints.numbering import numbering_of, scatter
from jaxbeam.model.frame import Layout
from jaxbeam.numerics.arrays import Counts
from jaxbeam.numerics.condensation import Affine
from jaxbeam.numerics.dense import matmul

Block = Float[Array, "row column block *lanes"]


class SpaceTangent(NamedTuple):
    nodes: Block  # the stiffness of springs and of loads
    ends: Block | None = None  # from the forces on a member's ends to all that it touches; None is the identity
    geometric: Block | None = None  # the stiffness of those forces, and of semi-rigid joints
    links: Block | None = None
    augmentation: Block | None = None  # the multiple of the constraints that keeps the nodes' pivots from zero

    def _to_ends(self, values: EndCases) -> EndCases:
        return values if self.ends is None else matmul(self.ends.swapaxes(0, 1), values)

    def _from_ends(self, values: EndCases) -> EndCases:
        return values if self.ends is None else matmul(self.ends, values)

    def matvec(self, layout: Layout, free: Free, end_displacements: AtEnds, end_forces: AtEnds) -> tuple[AtEnds, Free]:
        numbering = numbering_of(layout)
        blocks = (numbering.nodes, self.nodes), (numbering.members, self.geometric), (numbering.links, self.links)
        parts = [(rows, matmul(a, scatter(free, rows)[:, None])[:, 0]) for rows, a in blocks if a is not None]
        misfit = self._to_ends(scatter(free, numbering.members)[:, None])[:, 0] - end_displacements
        return misfit, numbering.gather((numbering.members, self._from_ends(end_forces[:, None])[:, 0]), *parts)

    def solve(
        self, layout: Layout, members: Affine, misfit: EndCases, imbalance: FreeCases
    ) -> tuple[FreeCases, EndCases, Counts]:
        numbering = numbering_of(layout)
        stiffness = self._from_ends(self._from_ends(members.matrix).swapaxes(0, 1)).swapaxes(0, 1)
        blocks = [stiffness if self.geometric is None else stiffness + self.geometric, self.nodes]
        parts = [(numbering.members, self._from_ends(members(misfit)).swapaxes(1, 2))]
        if self.links is not None and self.augmentation is not None:
            blocks.append(self.links.at[:12].add(matmul(self.augmentation, self.links[12:])))
            missed = scatter(imbalance, numbering.links[12:]).swapaxes(1, 2)
            parts.append((numbering.links[:12], matmul(self.augmentation, missed).swapaxes(1, 2)))
        factors = numbering.band.factorise(*blocks)
        free = numbering.band.solve(factors, -imbalance - numbering.gather(*parts))
        moves = self._to_ends(scatter(free, numbering.members).swapaxes(1, 2)) + misfit
        # Each multiplier has a negative pivot of its own.
        return free, moves, factors.sign_count - numbering.multipliers
