"""The equation numbers of a space frame's joints, for shooting."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxbeam.assembly.dofs import Free, dof_map, link_rows
from jaxbeam.model.frame import Layout
from jaxbeam.numerics.banded import BandMatrix


class Numbering:
    """Equation numbers, with −1 for none. The multipliers of the links come last."""

    def __init__(self, layout: Layout) -> None:
        dofs, rows = dof_map(layout), link_rows(layout)
        self.size, self.multipliers = dofs.size + int(rows.sum()), int(rows.sum())
        self.nodes: Int[np.ndarray, "slot node"] = dofs.equations[dofs.at_nodes].T
        self.ends = dofs.equations[dofs.touched].reshape(len(dofs.ends), 2, -1).T
        self.members = self.ends.swapaxes(0, 1).reshape(-1, len(dofs.ends))
        multipliers = np.where(rows, dofs.size + np.cumsum(rows).reshape(rows.shape) - 1, -1)
        self.links = np.vstack([*self.nodes[:6, layout.link_nodes].swapaxes(0, 1), multipliers])
        self.is_rotation = ~np.isin(np.arange(self.size), np.append(self.nodes[:3], multipliers[:3]))
        self.band = BandMatrix(self.size, self.members, self.nodes, self.links, multipliers=self.multipliers)

    def gather(self, *parts: tuple[np.ndarray, Array]) -> Free:
        """The sum on each unknown, of values with their equation numbers."""
        numbers = np.concatenate([equations.ravel() for equations, _ in parts])
        values = jnp.concatenate([a.reshape(equations.size, *a.shape[equations.ndim :]) for equations, a in parts])
        return jnp.zeros((self.size, *values.shape[1:])).at[numbers[numbers >= 0]].add(values[numbers >= 0])


numbering_of = functools.lru_cache(maxsize=64)(Numbering)


def scatter(free: Free, equations: np.ndarray) -> Array:
    return jnp.concatenate([free, jnp.zeros((1, *free.shape[1:]))])[equations]
