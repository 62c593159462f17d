"""A model file's keywords in any letter case. The names that its author chose are left as they are."""

import inspect
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jaxbeam.analyses.dynamics.response_spectrum import RULES
from jaxbeam.errors import ModelError
from jaxbeam.files import schema
from jaxbeam.model.member import ENDS, KINDS
from jaxbeam.model.support import DOFS, SUPPORT_KINDS
from jaxbeam.results.state import VALUE_TYPES as RESULTS
from jaxbeam.solvers.plasticity.pushover.strength import INTERACTIONS

# The levels of keys that are names, below each of these keywords.
_NAMED = dict.fromkeys(
    ("sections", "nodes", "members", "supports", "masses", "parameters", "points", "ranges", "outline"), 1
) | {"combinations": 2, "functions": 1, "state": 1, "velocities": 1, "hardening": 1, "rotation_limit": 1}
_ENTRIES = schema.Document, schema.SectionEntry, schema.MemberEntry, schema.SupportEntry, *schema.LOADS
_ENTRIES += schema.LinkEntry, schema.CatalogueEntry
_OTHER_KEYS = "y z shape taper type combination factor dof value stiffness mass force length time temperature"
_OTHER_KEYS += " ratio speed state velocities file scale step column"
_RESTRAINTS = *SUPPORT_KINDS, *DOFS[3]


def respelled(data: Any, analyses: Mapping[str, Callable[..., Any]]) -> Any:
    keys = _by_folded(
        [key for kind in (*_ENTRIES, *schema.SHAPES.values()) for key in kind.model_fields],
        [key for analysis in analyses.values() for key in inspect.signature(analysis).parameters],
        _OTHER_KEYS.split(),
        DOFS[3],
    )
    at_nodes, in_members = RESULTS[3].displacement._fields + RESULTS[3].reaction._fields, RESULTS[3].values._fields
    words = {
        "type": _by_folded(analyses),
        "shape": _by_folded(schema.SHAPES),
        "release": _by_folded(ENDS, ["both"]),
        "kind": _by_folded(KINDS),
        "up": _by_folded("yz"),
        "rigid": _by_folded(DOFS[3]),
        "supports": _by_folded(_RESTRAINTS),
        "fix": _by_folded(_RESTRAINTS),
        "dof": _by_folded(DOFS[3]),
        "one_way": _by_folded([sign + dof for sign in "+-" for dof in DOFS[3]]),
        "rule": _by_folded(RULES),
        "direction": _by_folded(DOFS[3]),
        "about": _by_folded(("undeformed", "deflected")),
        "interaction": _by_folded(INTERACTIONS),
    }

    def walk(item: Any, under: str, names: int) -> Any:
        if isinstance(item, str):
            return words.get(under, {}).get(_folded(item), item)
        if isinstance(item, list):
            return [walk(entry, under, 0) for entry in item]
        if not isinstance(item, dict):
            return item
        if names:
            return {name: walk(entry, under, names - 1) for name, entry in item.items()}
        table: dict[str, Any] = {}
        for written, entry in item.items():
            if (key := keys.get(_folded(written), str(written))) in table:
                raise ModelError(f'the key "{key}" appears twice in one table, once as "{written}".')
            table[key] = walk(entry, "dof" if under == "release" else key, _NAMED.get(key, 0))
        if under == "of" and isinstance(value := table.get("value"), str):
            table["value"] = _by_folded(in_members if "member" in table else at_nodes).get(_folded(value), value)
        return table

    return walk(data, "", 0)


def _folded(word: str) -> str:
    """ "Large displacement" and "second-order" are keywords too."""
    word = unicodedata.normalize("NFKC", word).strip().casefold()
    return word[:1] + word[1:].replace(" ", "_").replace("-", "_")


def _by_folded(*groups: Iterable[str]) -> dict[str, str]:
    return {_folded(word): word for group in groups for word in group}
