"""The elastic stresses in a cross-section, from its stress resultants.

Normal stresses are Navier's with Vlasov's for warping, and shear stresses are Jourawski's with Saint-Venant's or
Bredt's for torsion. Each kind of outline gives them at some points, among which the extremes of each lie.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.elements.state_vector import SpaceValues
from jaxbeam.model import profiles
from jaxbeam.model.frame import Frame, Layout
from jaxbeam.model.plates import paths_from_root
from jaxbeam.model.taper import MOST_VALUES
from jaxbeam.numerics.arrays import divide, namespace

AtPoints = Float[Array, "fibre section"]
Sizes = dict[str, Float[Array, " section"]]


class Stresses(NamedTuple):
    """Over a section or a member: the greatest and the least normal stress, and the greatest shear and von Mises."""

    max: Any
    min: Any
    shear: Any
    von_mises: Any


class _Gradients(NamedTuple):
    """The normal stress is `mean` + `by_y` y + `by_z` z + `by_omega` ω."""

    mean: Any
    by_y: Any
    by_z: Any
    by_omega: Any

    def at(self, y: Any, z: Any, omega: Any = 0.0) -> AtPoints:
        return self.mean + self.by_y * y + self.by_z * z + self.by_omega * omega


class _Actions(NamedTuple):
    normal: _Gradients
    rate: _Gradients  # of that, along the member
    torque: Array  # Saint-Venant's part
    twist: Array  # that over J


@functools.lru_cache(maxsize=64)
def outline_groups(layout: Layout) -> dict[tuple[str, ...], Bool[np.ndarray, " member"]]:
    """The members that have each set of sizes. A bar's is empty."""
    columns = [name for name in layout.tables["members"] if name.startswith("outline.") and "+" not in name]
    groups = {(): layout.given("members", "bar")}
    if columns:
        patterns, which = np.unique([layout.given("members", name) for name in columns], axis=1, return_inverse=True)
        for index, pattern in enumerate(patterns.T):
            keys = tuple(name.removeprefix("outline.") for name, has in zip(columns, pattern, strict=True) if has)
            groups |= {keys: which.ravel() == index} if keys else {}
    return {keys: members for keys, members in groups.items() if members.any()}


def has_stresses(layout: Layout, *, shear: bool = False) -> Bool[np.ndarray, " member"]:
    """Whether a member's normal stresses are known; or its `shear` stresses, which fibres alone do not give."""
    known = [has for keys, has in outline_groups(layout).items() if not shear or _formula(keys) is not _fibres]
    return np.any([np.zeros(len(layout.members), bool), *known], axis=0)


def section_stresses(
    frame: Frame, member: Int[Array, " section"], xi: Float[Array, " section"], values: Any
) -> Stresses:
    """They are zero where they are not known."""
    actions, found = _actions(frame, member, xi, values), Stresses(*[0 * xi] * 4)
    for keys, members in outline_groups(frame.layout).items():
        is_in, first = jnp.asarray(members)[member], int(members.argmax())
        # Another's sizes keep the derivatives finite where this outline does not apply.
        sizes = {key: outline_size(frame, f"outline.{key}", jnp.where(is_in, member, first), xi) for key in keys}
        normal, square = _formula(keys)(sizes, actions)
        peaks = (
            normal.max(0),
            normal.min(0),
            _root((square + 0 * normal).max(0)),
            _root((normal**2 + 3 * square).max(0)),
        )
        found = Stresses(*(jnp.where(is_in, peak, other) for peak, other in zip(peaks, found, strict=True)))
    return found


def _root(square: Array) -> Array:
    return jnp.where(square == 0, 0.0, jnp.sqrt(jnp.where(square == 0, 1.0, square)))


def outline_size(frame: Frame, column: str, member: Any, xi: Any) -> Any:
    """By Newton's forward differences, if it tapers."""
    xp = namespace(frame.numbers, member)
    size, weight = xp.asarray(frame.members[column])[member], 1.0
    for order in (order for order in range(1, MOST_VALUES) if f"{column}+{order}" in frame.members):
        weight = weight * (xi * (MOST_VALUES - 1) - order + 1) / order
        size = size + weight * xp.asarray(frame.members[f"{column}+{order}"])[member]
    return size


def _actions(frame: Frame, member: Array, xi: Array, values: Any) -> _Actions:
    def of(field: str) -> Array:
        middle = jnp.asarray(frame.members[field])[member]
        return middle * profiles.profile(frame, field).of(member).at(xi) if profiles.tapers(frame, field) else middle

    if frame.layout.dimension == 2:
        zero = 0 * values.N
        return _Actions(
            _Gradients(values.N / of("A"), -values.M / of("I"), zero, zero),
            _Gradients(zero, -values.V / of("I"), zero, zero),
            zero,
            zero,
        )
    at: SpaceValues = values.turned(of("drawn")) if "drawn" in frame.members else values
    torque = jnp.where(of("Cw") > 0, of("G") * of("J") * at.warp, at.T)
    normal = _Gradients(at.N / of("A"), -at.M / of("I"), at.My / of("Iy"), divide(at.B, of("Cw")))
    rate = _Gradients(0.0, -at.V / of("I"), at.Vz / of("Iy"), divide(at.T - torque, of("Cw")))
    return _Actions(normal, rate, torque, torque / of("J"))


def _formula(keys: tuple[str, ...]) -> Callable[[Sizes, _Actions], tuple[AtPoints, Any]]:
    """It gives the normal stress, and the square of the shear stress."""
    if any(key.startswith("plate.") for key in keys):
        return _plates
    return _tube if "diameter" in keys else _rectangle if "depth" in keys else _fibres if keys else _bar


def _bar(_: Sizes, actions: _Actions) -> tuple[AtPoints, Any]:
    return actions.normal.mean[None], 0.0


def _points(sizes: Sizes) -> list[AtPoints]:
    """y, z and the sectorial area."""
    count = sum(key.startswith("y.") for key in sizes)
    return [
        jnp.stack([sizes.get(f"{name}.{i}", 0 * sizes["y.0"]) for i in range(count)]) for name in ("y", "z", "omega")
    ]


def _fibres(sizes: Sizes, actions: _Actions) -> tuple[AtPoints, Any]:
    return actions.normal.at(*_points(sizes)), 0.0


def _rectangle(sizes: Sizes, actions: _Actions) -> tuple[AtPoints, Any]:
    """On a grid. The stresses of torsion are exact at the middles of the sides, and parabolas along them."""
    eta, zeta = (grid.reshape(-1, 1) for grid in np.meshgrid(np.linspace(-1, 1, 9), np.linspace(-1, 1, 5)))
    depth, width, rate = sizes["depth"], sizes["width"], actions.rate
    long, short = jnp.maximum(depth, width), jnp.minimum(depth, width)
    odd = np.arange(1, 16, 2)[:, None]
    angle = odd * math.pi * long / (2 * short)
    on_long = short * (1 - 8 / math.pi**2 * (2 * jnp.exp(-angle) / (1 + jnp.exp(-2 * angle)) / odd**2).sum(0))
    catalan = 0.915965594177219 + ((-1.0) ** (odd // 2) * (jnp.tanh(angle) - 1) / odd**2).sum(0)
    on_short = short * 8 / math.pi**2 * catalan
    deep, wide = (
        actions.twist * jnp.where(depth >= width, a, b) for a, b in ((on_long, on_short), (on_short, on_long))
    )
    along_y = (rate.by_y * depth**2 / 8 - deep * zeta) * (1 - eta**2)
    along_z = (rate.by_z * width**2 / 8 + wide * eta) * (1 - zeta**2)
    return actions.normal.at(eta * depth / 2, zeta * width / 2), along_y**2 + along_z**2


def _tube(sizes: Sizes, actions: _Actions) -> tuple[AtPoints, Any]:
    """Round the outside, from the fibre that the moment stresses most; and across the shear."""
    normal, rate, outer, inner = actions.normal, actions.rate, sizes["diameter"] / 2, sizes["bore"] / 2

    def direction(y: Array, z: Array) -> tuple[Array, Array]:
        size = _root(y**2 + z**2)
        return divide(y, size) + (size == 0), divide(z, size)

    (cos, sin), (shear_y, shear_z) = direction(normal.by_y, normal.by_z), direction(rate.by_y, rate.by_z)
    turns = np.arange(32)[:, None] * math.tau / 32
    y = jnp.vstack([cos * np.cos(turns) - sin * np.sin(turns), -shear_z, shear_z])
    z = jnp.vstack([sin * np.cos(turns) + cos * np.sin(turns), shear_y, -shear_y])
    around = (rate.by_z * y - rate.by_y * z) * (outer**2 + outer * inner + inner**2) / 3 + actions.twist * outer
    return normal.at(outer * y, outer * z), around**2


def _plates(sizes: Sizes, actions: _Actions) -> tuple[AtPoints, Any]:
    """On both faces of each plate: at its ends, its quarters and the peak of its shear flow; and at corners."""
    names = [key for key in sizes if key.startswith("plate.")]
    first, last = np.array([name.split(".")[1:] for name in names], int).T
    (y, z, omega), thickness = _points(sizes), jnp.stack([sizes[name] for name in names])
    dy, dz = y[last] - y[first], z[last] - z[first]
    length = jnp.sqrt(dy**2 + dz**2)
    is_closed = len(names) == len(np.union1d(first, last))
    rates = actions.rate.at(y, z, omega)
    low, rise = rates[first], rates[last] - rates[first]
    at = jnp.concatenate([np.linspace(0, 1, 5)[:, None, None] + 0 * low, jnp.clip(divide(-low, rise), 0, 1)[None]])

    # The shear flow at a cut carries the growth of the normal force on all that lies beyond it.
    area = thickness * length
    flow = jnp.tensordot(_beyond(first, last, len(y), is_closed), area * (low + rise / 2), 1) - area * at * (
        low + rise * at / 2
    )
    if is_closed:
        slip = (length / thickness * (flow[0] + 4 * flow[2] + flow[4]) / 6).sum(0)
        enclosed = (y[first] * z[last] - z[first] * y[last]).sum(0)
        shear = (flow - slip / (length / thickness).sum(0) + actions.torque / enclosed) / thickness
    else:
        shear = abs(flow) / thickness + abs(actions.twist) * thickness

    stress = actions.normal.at(y, z, omega)
    middle = stress[first] + at * (stress[last] - stress[first])
    across = actions.normal._replace(mean=0.0).at(-dz, dy) * thickness / (2 * length)
    normal = jnp.stack([middle + across, middle - across]).reshape(-1, stress.shape[-1])
    square = jnp.stack([shear**2] * 2).reshape(normal.shape)
    corners = [_corner(point, first, last, dy / length, dz / length, thickness, actions) for point in range(len(y))]
    corners = [stress[point] + more for point, more in enumerate(corners) if more is not None]
    return jnp.vstack([normal, *corners]), jnp.pad(square, ((0, len(corners)), (0, 0)))


def _beyond(first: np.ndarray, last: np.ndarray, points: int, is_closed: bool) -> Float[np.ndarray, "plate plate"]:
    """The signed sum of the plates whose growth the flow at each one's first point carries. A cell is cut open."""
    if is_closed:
        return np.triu(np.ones((len(first),) * 2))
    paths = paths_from_root(first, last, points)
    senses = np.diagonal(paths[last] - paths[first])
    # A plate lies beyond another if the way to both its points leads over that one.
    return (paths[first] * abs(paths[last])).T + np.diag(senses > 0)


def _corner(
    point: int, first: np.ndarray, last: np.ndarray, y: Array, z: Array, thickness: Array, actions: _Actions
) -> Any:
    """The further stress at the outer corner where just two plates meet, if they do. y and z are their directions."""
    plates = np.flatnonzero((first == point) | (last == point))
    if len(plates) != 2:
        return None
    (a, b), signs = plates, np.where(first[plates] == point, 1.0, -1.0)
    sine = abs(y[a] * z[b] - z[a] * y[b])
    out = [-(signs[0] * part[a] * thickness[b] + signs[1] * part[b] * thickness[a]) / 2 for part in (y, z)]
    return actions.normal._replace(mean=0.0).at(*out) * (sine > 0.5) / jnp.maximum(sine, 0.5)
