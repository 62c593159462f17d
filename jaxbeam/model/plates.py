"""The properties of an open thin-walled section, from its plates' centre lines.

Each is an integral along the centre lines, so a plate's bending about its own middle surface is left out. Coordinates
and the sectorial area are linear along a plate, and two Gauss points integrate their products exactly.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxbeam.errors import ModelError, unknown
from jaxbeam.numerics.arrays import Number, is_traced, namespace

Plate = tuple[str, str, Number]
_GAUSS = 0.5 + np.array([-1, 1]) / 12**0.5
_ROUNDING = 1e-12  # in a difference of two integrals, over their size
_FLAT = 1e-14  # the lesser second moment of plates in one line, over the polar one


class PlasticModuli(NamedTuple):
    z: Number
    y: Number
    torsion: Number | None  # the plastic torque over the yield stress in shear


class PlateProperties(NamedTuple):
    """All but the first two are in principal axes through the centroid."""

    centroid: tuple[Number, Number]
    principal_angle: Number
    A: Number
    I: Number
    Iy: Number
    J: Number
    Cw: Number
    shear_centre: tuple[Number, Number]
    wagner: tuple[Number, Number]
    wagner_warping: Number
    plastic_moduli: PlasticModuli
    outline: dict[str, Number]  # as in a `Section`


def plate_properties(points: Mapping[str, Sequence[Number]], plates: Sequence[Plate]) -> PlateProperties:
    """The numbers may be arrays, as those of a taper's stations are."""
    first, last, paths = _tree(points, plates)
    numbers = [*(number for point in points.values() for number in point), *(plate[2] for plate in plates)]
    xp, count = namespace(*numbers), 2 * len(points)
    numbers = xp.stack(xp.broadcast_arrays(*(xp.asarray(number, float) for number in numbers)))
    y, z, thickness = numbers[:count:2], numbers[1:count:2], numbers[count:]
    gauss = _GAUSS.reshape(2, *(1,) * y.ndim)
    length = xp.sqrt((y[last] - y[first]) ** 2 + (z[last] - z[first]) ** 2)
    area = _checked(plates, thickness, length) * length

    def integral(*factors: Float[Array, " point"]) -> Any:
        product = area / 2
        for factor in factors:
            product = product * (factor[first] + gauss * (factor[last] - factor[first]))
        return product.sum(axis=(0, 1))

    whole = area.sum(axis=0)
    centroid = integral(y) / whole, integral(z) / whole
    y, z = y - centroid[0], z - centroid[1]
    # Of the two choices of principal axes, that nearer to the drawing's. Any will do if all are principal.
    polar, excess, skew = integral(y, y) + integral(z, z), integral(y, y) - integral(z, z), 2 * integral(y, z)
    side, round_ = xp.where(excess < -_ROUNDING * polar, -1.0, 1.0), abs(excess) + abs(skew) < _ROUNDING * polar
    angle = xp.arctan2(xp.where(round_, 0.0, side * skew), xp.where(round_, 1.0, side * excess)) / 2
    y, z = y * xp.cos(angle) + z * xp.sin(angle), z * xp.cos(angle) - y * xp.sin(angle)
    I, Iy = integral(y, y), integral(z, z)
    if not is_traced(I) and np.any(np.minimum(I, Iy) <= _FLAT * polar):
        raise ModelError("thin_walled: the plates lie in one line. Use Section.rectangle for a flat bar.")

    swept = xp.tensordot(paths, y[first] * z[last] - z[first] * y[last], 1)
    ys, zs = integral(swept, z) / Iy, -integral(swept, y) / I
    swept = swept - ys * z + zs * y
    swept = swept - integral(swept) / whole
    # Plates that all meet at one point do not warp, but for rounding.
    warps = integral(swept, swept) > 1e-24 * polar**2 / whole
    Cw = xp.where(warps, integral(swept, swept), 0.0)
    by, bz, bw = (integral(a, y, y) + integral(a, z, z) for a in (y, z, swept))
    torsion, wagner = (area * thickness**2).sum(axis=0) / 3, (by / I - 2 * ys, bz / Iy - 2 * zs)
    wagner_warping = xp.where(warps, bw / xp.where(warps, Cw, 1.0), 0.0)
    bending = (_plastic_modulus(a[first], a[last], area, xp.sort(a, axis=0)) for a in (y, z))
    moduli = PlasticModuli(*bending, torsion=(area * thickness).sum(axis=0) / 2)
    outline = plate_outline(zip(y, z, swept * warps, strict=True), zip(first, last, thickness, strict=True))
    return PlateProperties(
        centroid, angle, whole, I, Iy, torsion, Cw, (ys, zs), wagner, wagner_warping, moduli, outline
    )


def plate_outline(points: Iterable[Sequence[Any]], plates: Iterable[tuple[int, int, Any]]) -> dict[str, Any]:
    """From each point's y, z and sectorial area, and from each plate's two points and thickness."""
    names = "y", "z", "omega"
    sizes = {f"{name}.{i}": size for i, point in enumerate(points) for name, size in zip(names, point, strict=False)}
    return sizes | {f"plate.{first}.{last}": thickness for first, last, thickness in plates}


def _tree(points: Mapping[str, Sequence[Number]], plates: Sequence[Plate]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each plate's two points, and the `paths_from_root`."""
    if not isinstance(points, Mapping) or any(
        not hasattr(point, "__len__") or len(point) != 2 for point in points.values()
    ):
        raise ModelError("thin_walled: points must be a dictionary of (y, z) by name.")
    if not plates or any(not isinstance(plate, tuple | list) or len(plate) != 3 for plate in plates):
        raise ModelError("thin_walled: plates must be a list of (point, point, thickness).")
    index = {name: i for i, name in enumerate(points)}
    for name in (name for plate in plates for name in plate[:2] if not isinstance(name, str) or name not in index):
        raise ModelError(f"thin_walled: {unknown('point', name, index)}")
    first, last = np.array([(index[a], index[b]) for a, b, _ in plates]).T
    return first, last, paths_from_root(first, last, len(index), plates)


def paths_from_root(first: np.ndarray, last: np.ndarray, points: int, plates: Sequence[Any] = ()) -> np.ndarray:
    """For each point, the plates on the way to it from the first, with their senses. `plates` name them in an error."""
    paths, reached, waiting = np.zeros((points, len(first))), {first[0]}, list(range(len(first)))
    while (plate := next((p for p in waiting if {first[p], last[p]} & reached), None)) is not None:
        if {first[plate], last[plate]} <= reached:
            raise ModelError(
                f"thin_walled: {_name(plates[plate])} closes a cell, and only open sections are covered. "
                "Use Section.box, or give the properties of a closed section directly."
            )
        old, new, sense = (first[plate], last[plate], 1) if first[plate] in reached else (last[plate], first[plate], -1)
        paths[new] = paths[old]
        paths[new, plate] = sense
        reached.add(new)
        waiting.remove(plate)
    for plate in waiting:
        raise ModelError(
            f"thin_walled: {_name(plates[plate])} is disconnected from the first plate. Plates join only at the points "
            "that they name, so divide one where another meets it."
        )
    return paths


def _checked(plates: Sequence[Plate], thickness: Any, length: Any) -> Any:
    valid = (thickness > 0) & (length > 0) & (thickness * length < np.inf)
    if is_traced(valid):
        return thickness * namespace(valid).where(valid, 1.0, np.nan)
    for plate in np.flatnonzero(~valid.reshape(len(plates), -1).all(axis=1)).tolist():
        raise ModelError(
            f"thin_walled: {_name(plates[plate])} needs a length and a thickness that are positive and finite."
        )
    return thickness


def _plastic_modulus(first: Any, last: Any, area: Any, levels: Any) -> Any:
    """The least of ∫ |y − c| dA over c. Between the levels of the points that is a parabola in c."""
    xp = namespace(first, area)

    def about(c: Any) -> Any:
        a, b = first - c[:, None], last - c[:, None]
        arms = xp.where(a * b < 0, (a**2 + b**2) / xp.where(a * b < 0, abs(a - b), 1.0), abs(a + b))
        return (arms * area).sum(axis=1) / 2

    middle, half = (levels[1:] + levels[:-1]) / 2, (levels[1:] - levels[:-1]) / 2
    below, centre, above = about(levels[:-1]), about(middle), about(levels[1:])
    bend = below - 2 * centre + above
    curved = bend > _ROUNDING * centre
    vertex = xp.clip(xp.where(curved, (below - above) / xp.where(curved, 2 * bend, 1.0), 0.0), -1, 1)
    return about(xp.concatenate([levels, middle + half * vertex])).min(axis=0)


def _name(plate: Plate) -> str:
    return f'the plate from "{plate[0]}" to "{plate[1]}"'
