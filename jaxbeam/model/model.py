"""The model."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx

from jaxbeam.errors import ModelError
from jaxbeam.model.fields import Freezing, FrozenDict, equal_in_value, floats
from jaxbeam.model.link import Link
from jaxbeam.model.loads import AnyLoad, actions, times
from jaxbeam.model.member import Member
from jaxbeam.model.naming import check_factors, check_names, checked_names, require_known
from jaxbeam.model.notes import noted, notes_of
from jaxbeam.model.showing import Shown
from jaxbeam.model.support import Support
from jaxbeam.numerics.arrays import Number
from jaxbeam.runtime.records import Record


class Model(Shown, Record):
    """A frame with its supports and loads.

    Names and connectivity are static, and are checked at once. Any number may be traced; the analysis checks it.

    Attributes:
        nodes: Coordinates by name: two for a plane model, three for a space model.
        members: Members by name.
        supports: By node, a `Support` or one of "fixed", "pinned" and "roller".
        loads: Nodal, point and line loads, gravity and temperatures.
        masses: By node, a point mass; or one by global degree of freedom, as `{"ux": 2.0, "rz": 0.5}`.
        title: A heading for tables and plots.
        combinations: By name, the factor of each load case. `jaxbeam.combinations` solves them all.
        up: "y" or "z", in space. Local y is then the up direction made normal to each member, and a "roller" holds it.
        links: Rigid links, floors, and springs and dampers between nodes.
    """

    nodes: dict[str, tuple[Number, ...]]
    members: dict[str, Member]
    supports: dict[str, Support]
    loads: tuple[AnyLoad, ...]
    masses: dict[str, Number | dict[str, Number]]
    title: str = eqx.field(static=True)
    combinations: dict[str, dict[str, Number]]
    up: str | None = eqx.field(static=True)
    links: tuple[Link, ...]

    def __init__(
        self,
        nodes: Mapping[str, Any],
        members: Mapping[str, Member],
        supports: Mapping[str, Support | str] | None = None,
        loads: Iterable[AnyLoad] = (),
        masses: Mapping[str, Number | Mapping[str, Number]] | None = None,
        title: str = "",
        combinations: Mapping[str, Mapping[str, Number]] | None = None,
        up: str | None = None,
        links: Iterable[Link] = (),
    ) -> None:
        for name, items in (("loads", loads), ("links", links)):
            if not isinstance(items, Iterable):
                raise ModelError(f"{name} must be a list of {name}.")
        supports, given = checked_names("supports", supports or {}), checked_names("combinations", combinations or {})
        vars(self).update(  # pyright: ignore[reportAttributeAccessIssue]
            nodes=floats(checked_names("nodes", nodes)),
            members=checked_names("members", members),
            supports=FrozenDict({node: Support(s) if isinstance(s, str) else s for node, s in supports.items()}),
            loads=tuple(loads),
            masses=floats(checked_names("masses", masses or {})),
            title=title,
            up=up,
            links=tuple(links),
            combinations=floats(
                {name: checked_names(f'combination "{name}"', factors) for name, factors in given.items()}
            ),
        )

    def __check_init__(self) -> None:
        check_names(self)

    def __eq__(self, other: object) -> Any:
        return equal_in_value(self, other)

    def __hash__(self) -> int:
        return super().__hash__()

    @property
    def dimension(self) -> int:
        """2 for a plane model, 3 for a space model."""
        return len(next(iter(self.nodes.values()), (0, 0)))

    @property
    def cases(self) -> tuple[str, ...]:
        """The names of the load cases, as they first appear."""
        given = (action.case for action in actions(self.loads, self.supports).values())
        return tuple(dict.fromkeys(case for case in given if case is not None))

    def combined(self, combination: str | Mapping[str, Number]) -> "Model":
        """The model under one combination: its name, or a factor by load case. A case left out is zero."""
        if not isinstance(combination, Mapping):
            require_known("combined", "combination", combination, self.combinations)
            combination = self.combinations[combination]
        check_factors({"combined": combination}, self)
        return self.weighted(lambda action: combination.get(action.case, 0.0))

    def weighted(self, factor: Callable[[Any], Number]) -> "Model":
        """The model with each load, and each support's settlement, times its `factor`; and with no combinations."""
        supports = {node: times(s, factor(s)) if s.settle else s for node, s in self.supports.items()}
        loads = [times(load, factor(load)) for load in self.loads]
        model = Model(self.nodes, self.members, supports, loads, self.masses, self.title, None, self.up, self.links)
        return noted(model, **notes_of(self))


for _table in ("nodes", "members", "supports", "masses", "combinations"):
    setattr(Model, _table, Freezing(_table))
