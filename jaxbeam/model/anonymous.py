"""A model without its names, for a `compiled` function that takes a whole model. A new name then costs nothing."""

import dataclasses
from typing import Any

import jax

from jaxbeam.model.frame import Frame
from jaxbeam.model.model import Model
from jaxbeam.numerics.arrays import Tree
from jaxbeam.runtime.compiling import is_label


def numbered(names: Any) -> dict[Any, str]:
    """The name that `anonymous` gives to each of these."""
    return {name: str(index) for index, name in enumerate(names)}


def anonymous(model: Model) -> Model:
    """Nodes, members and load cases are called by their indices. It has no title and no combinations."""
    nodes, members, cases = map(numbered, (model.nodes, model.members, model.cases))

    def renamed(part: Any, **names: dict[str, str]) -> Any:
        fields = vars(part)
        given = {field: new[fields[field]] for field, new in names.items() if fields.get(field) in new}
        return dataclasses.replace(part, **given)

    return Model(
        {nodes[name]: point for name, point in model.nodes.items()},
        {members[name]: renamed(member, start=nodes, end=nodes) for name, member in model.members.items()},
        {nodes[name]: renamed(support, case=cases) for name, support in model.supports.items()},
        [renamed(load, node=nodes, member=members, case=cases) for load in model.loads],
        {nodes[name]: mass for name, mass in model.masses.items()},
        up=model.up,
        links=[dataclasses.replace(link, nodes=[nodes[name] for name in link.nodes]) for link in model.links],
    )


def relabelled(result: Tree, frame: Frame) -> Tree:
    """A result of an anonymous model, with the names of this frame."""
    return jax.tree.map(lambda leaf: frame.label if is_label(leaf) else leaf, result, is_leaf=is_label)
