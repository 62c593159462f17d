"""Cross-sections."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxbeam.errors import ModelError
from jaxbeam.model.anisotropy import anisotropic_fields
from jaxbeam.model.catalogue import look_up
from jaxbeam.model.fields import floats
from jaxbeam.model.meshed import measured
from jaxbeam.model.notes import noted
from jaxbeam.model.plates import PlasticModuli, Plate, plate_outline, plate_properties
from jaxbeam.model.taper import Recipe, Taper, tapering
from jaxbeam.numerics.arrays import Number, is_traced, namespace
from jaxbeam.runtime.compiling import compiled
from jaxbeam.runtime.records import Record

# A field that has no column of its own: it describes the section to its user, or goes into the loads.
_NOTE = {"note": True}

Varying = Number | Taper
# A size of a shape is a number by the time that its maker sees it.
Size = Any


class Section(Record):
    """A material and a cross-section, in principal axes.

    A property of the cross-section may be a `Taper`, and so may any size of a shape. The shapes also take
    `shear_factor`, which gives the shear area `As` as a share of the area.

    Attributes:
        E: Young's modulus.
        A: Area.
        I: Second moment of area about local z, which is the axis of bending in a plane model. A bar needs none.
        density: Mass per volume.
        Mp: Plastic moment about local z.
        Np: Squash load, for a plastic moment that falls with the axial force.
        expansion: The coefficient of thermal expansion.
        depth: Along local y, for a difference of temperature.
        As: Shear area along local y. With it, the member deforms in shear.
        G: Shear modulus.
        Asz: Shear area along local z. This and the rest concern space models alone.
        J: Saint-Venant's torsion constant. Zero leaves torsion out, as in a grillage.
        Iy: Second moment of area about local y.
        Mpy: Plastic moment about local y.
        Tp: Plastic torque.
        Cw: Warping constant.
        shear_centre: (ys, zs), from the centroid.
        wagner: Wagner's coefficients (by, bz).
        wagner_warping: That of the bimoment, ∫ ω (y² + z²) dA / Cw. It is zero with an axis of symmetry.
        centroid: Of a thin-walled section, in the axes that it was drawn in.
        principal_angle: From those axes to the local ones, turning y towards z, up to 45° either way.
        as_drawn: The member's axes are those of the drawing, and not the principal ones.
        width: Along local z, for a difference of temperature.
        fibres: The points at which to find the normal stress: (y, z) from the centroid, and the sectorial area if it
            warps. In a plane y alone will do. A shape knows its own.
        outline: What a shape keeps of its sizes, for its stresses.
        coupling: Of a section from `from_stiffness`, its flexibility matrix above the diagonal, row by row. Each of
            the 15 entries is divided by the geometric mean of the two on its diagonal.
    """

    E: Number = eqx.field(converter=floats)
    A: Varying = eqx.field(converter=floats)
    I: Varying | None = eqx.field(default=None, converter=floats)
    density: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    Mp: Varying | None = eqx.field(default=None, converter=floats, kw_only=True)
    Np: Varying | None = eqx.field(default=None, converter=floats, kw_only=True)
    expansion: Number | None = eqx.field(default=None, converter=floats, kw_only=True, metadata=_NOTE)
    depth: Varying | None = eqx.field(default=None, converter=floats, kw_only=True, metadata=_NOTE)
    As: Varying | None = eqx.field(default=None, converter=floats, kw_only=True)
    Asz: Varying | None = eqx.field(default=None, converter=floats, kw_only=True)
    G: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    J: Varying | None = eqx.field(default=None, converter=floats, kw_only=True)
    Iy: Varying | None = eqx.field(default=None, converter=floats, kw_only=True)
    Cw: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    shear_centre: tuple[Number, Number] | None = eqx.field(default=None, converter=floats, kw_only=True)
    wagner: tuple[Number, Number] | None = eqx.field(default=None, converter=floats, kw_only=True)
    wagner_warping: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    centroid: tuple[Number, Number] | None = eqx.field(default=None, converter=floats, kw_only=True, metadata=_NOTE)
    principal_angle: Number | None = eqx.field(default=None, converter=floats, kw_only=True, metadata=_NOTE)
    as_drawn: bool = eqx.field(default=False, static=True, kw_only=True)
    width: Varying | None = eqx.field(default=None, converter=floats, kw_only=True, metadata=_NOTE)
    fibres: tuple[Any, ...] | None = eqx.field(default=None, converter=floats, kw_only=True, metadata=_NOTE)
    outline: dict[str, Varying] | None = eqx.field(
        default=None, converter=floats, kw_only=True, repr=False, metadata=_NOTE
    )
    coupling: tuple[Number, ...] | None = eqx.field(default=None, converter=floats, kw_only=True)
    Mpy: Varying | None = eqx.field(default=None, converter=floats, kw_only=True)
    Tp: Varying | None = eqx.field(default=None, converter=floats, kw_only=True)

    @classmethod
    @tapering
    def rectangle(cls, width: Size, depth: Size, E: Number, *, fy: Number | None = None, **others: Any) -> "Section":
        """A solid rectangle with its depth along local y.

        The yield stress `fy` gives `Mp`, `Np`, `Mpy` and `Tp`. `others` are further fields, such as `density`.
        """
        width, depth = _positive("rectangle", "width", width), _positive("rectangle", "depth", depth)
        area, short = width * depth, namespace(width, depth).minimum(width, depth)
        moduli = PlasticModuli(area * depth / 4, area * width / 4, short * (area / 2 - short**2 / 6))
        others = _derived("rectangle", fy, area, moduli, others)
        measures = {"Iy": depth * width**3 / 12, "J": _torsion(width, depth), "depth": depth, "width": width}
        measures["outline"] = {"width": width, "depth": depth}
        return cls(E, area, width * depth**3 / 12, **measures | others)

    @classmethod
    @tapering
    def circle(cls, diameter: Size, E: Number, *, fy: Number | None = None, **others: Any) -> "Section":
        """A solid circle."""
        diameter = _positive("circle", "diameter", diameter)
        return cls.tube(diameter, diameter / 2, E, fy=fy, **others)

    @classmethod
    @tapering
    def tube(cls, diameter: Size, thickness: Size, E: Number, *, fy: Number | None = None, **others: Any) -> "Section":
        """A circular tube, by its outer diameter and its wall."""
        diameter, thickness = _positive("tube", "diameter", diameter), _positive("tube", "thickness", thickness)
        bore = diameter - 2 * thickness
        thickness = _only_if(bore >= 0, thickness, "tube: the thickness is more than half the diameter.")
        area = math.pi * thickness * (diameter - thickness)
        inertia = area * (diameter**2 + bore**2) / 16
        modulus = (diameter**3 - bore**3) / 6
        others = _derived("tube", fy, area, PlasticModuli(modulus, modulus, math.pi / 2 * modulus), others)
        measures: dict[str, Any] = {"Iy": inertia, "J": 2 * inertia, "depth": diameter, "width": diameter}
        measures["outline"] = {"diameter": diameter, "bore": bore}
        return cls(E, area, inertia, **measures | others)

    @classmethod
    @tapering
    def box(
        cls, depth: Size, width: Size, web: Size, flange: Size, E: Number, *, fy: Number | None = None, **others: Any
    ) -> "Section":
        """A closed rectangle with sharp corners, by its outer sizes. Its two webs lie along y. J is Bredt's."""
        depth, width, web, flange = _sizes("box", depth=depth, width=width, web=web, flange=flange)
        high, wide = depth - 2 * flange, width - 2 * web
        area = _only_if((high > 0) & (wide > 0), depth * width - high * wide, "box: its walls leave no hollow.")
        y, z, thinnest = (depth - flange) / 2, (width - web) / 2, namespace(web, flange).minimum(web, flange)
        bending = (width * depth**2 - wide * high**2) / 4, (depth * width**2 - high * wide**2) / 4
        others = _derived("box", fy, area, PlasticModuli(*bending, 8 * y * z * thinnest), others)
        corners = [(y, -z), (y, z), (-y, z), (-y, -z)]
        walls = [(0, 1, flange), (1, 2, web), (2, 3, flange), (3, 0, web)]
        measures = {"Iy": (depth * width**3 - high * wide**3) / 12, "J": 16 * (y * z) ** 2 / (y / web + z / flange)}
        measures |= {"depth": depth, "width": width, "outline": plate_outline(corners, walls)}
        return cls(E, area, (width * depth**3 - wide * high**3) / 12, **measures | others)

    @classmethod
    def catalogue(
        cls, name: str, E: Number, *, length: str | float = "m", fy: Number | None = None, **others: Any
    ) -> "Section":
        """A rolled or hollow section by its name, such as "IPE 300", "RHS 200x100x6" or "W12x26", with its fillets.

        `length` is the model's unit: "m", "cm", "mm", "in" or "ft", or its size in metres.
        A rolled section needs the extra `jaxbeam[catalogue]`.
        """
        entry = look_up(name, length)
        fields = entry.corrected(vars(getattr(cls, entry.shape)(*entry.sizes, E, fy=1.0)))
        moduli, _ = PlasticModuli(fields.pop("Mp"), fields.pop("Mpy"), 3**0.5 * fields.pop("Tp")), fields.pop("Np")
        recipe = Recipe("catalogue", {"name": name, "length": length, "E": E, "fy": fy} | others)
        return noted(cls(**fields | _derived("catalogue", fy, fields["A"], moduli, others)), recipe=recipe)

    @classmethod
    @tapering
    def thin_walled(
        cls,
        points: Mapping[str, Sequence[Number]],
        plates: Sequence[Plate],
        E: Number,
        *,
        fy: Number | None = None,
        **others: Any,
    ) -> "Section":
        """An open section of flat plates, which may branch.

        Args:
            points: (y, z) by name, on the plates' centre lines.
            plates: (point, point, thickness). Plates join only at the points that they name.
            E: Young's modulus.
            fy: The yield stress, which gives `Mp`, `Np`, `Mpy` and `Tp`.
            others: Further fields, such as `G` and `density`.
        """
        measures = plate_properties(points, plates)._asdict()
        others = _derived("thin_walled", fy, measures["A"], measures.pop("plastic_moduli"), others)
        return cls(E, **measures | others)

    @classmethod
    @tapering
    def i_beam(
        cls,
        depth: Size,
        width: Size,
        web: Size,
        flange: Size,
        E: Number,
        *,
        bottom_width: Size | None = None,
        bottom_flange: Size | None = None,
        **others: Any,
    ) -> "Section":
        """An I-beam, web along y. In all four shapes sizes are to centre lines; `web` and `flange` are thicknesses."""
        below = width if bottom_width is None else bottom_width
        thickness = flange if bottom_flange is None else bottom_flange
        depth, width, web, flange, below, thickness = _sizes(
            "i_beam", depth=depth, width=width, web=web, flange=flange, bottom_width=below, bottom_flange=thickness
        )
        points = {"top": (depth, 0.0), "a": (depth, -width / 2), "b": (depth, width / 2)}
        points |= {"bottom": (0.0, 0.0), "c": (0.0, -below / 2), "d": (0.0, below / 2)}
        flanges = [("top", "a", flange), ("top", "b", flange), ("bottom", "c", thickness), ("bottom", "d", thickness)]
        widest = width if bottom_width is None else namespace(width, below).maximum(width, below)
        return cls.thin_walled(points, [("bottom", "top", web), *flanges], E, depth=depth, width=widest, **others)

    @classmethod
    @tapering
    def channel(cls, depth: Size, width: Size, web: Size, flange: Size, E: Number, **others: Any) -> "Section":
        """A channel with its web along y, and its flanges pointing along +z."""
        depth, width, web, flange = _sizes("channel", depth=depth, width=width, web=web, flange=flange)
        points = {"a": (depth, width), "top": (depth, 0.0), "bottom": (0.0, 0.0), "b": (0.0, width)}
        plates = [("a", "top", flange), ("top", "bottom", web), ("bottom", "b", flange)]
        return cls.thin_walled(points, plates, E, depth=depth, width=width, **others)

    @classmethod
    @tapering
    def tee(cls, depth: Size, width: Size, web: Size, flange: Size, E: Number, **others: Any) -> "Section":
        """A tee with its flange on the +y side."""
        depth, width, web, flange = _sizes("tee", depth=depth, width=width, web=web, flange=flange)
        points = {"top": (depth, 0.0), "a": (depth, -width / 2), "b": (depth, width / 2), "bottom": (0.0, 0.0)}
        plates = [("top", "a", flange), ("top", "b", flange), ("top", "bottom", web)]
        return cls.thin_walled(points, plates, E, depth=depth, width=width, **others)

    @classmethod
    @tapering
    def angle(cls, depth: Size, width: Size, thickness: Size, E: Number, **others: Any) -> "Section":
        """Drawn with legs along +y and +z. Its local axes are the principal ones, at `principal_angle` to those."""
        depth, width, thickness = _sizes("angle", depth=depth, width=width, thickness=thickness)
        points = {"heel": (0.0, 0.0), "a": (depth, 0.0), "b": (0.0, width)}
        return cls.thin_walled(points, [("heel", "a", thickness), ("heel", "b", thickness)], E, **others)

    @classmethod
    def from_stiffness(cls, stiffness: Any, *, mass: Number | None = None, **others: Any) -> "Section":
        """A section from its 6 × 6 stiffness matrix, for large displacements in space.

        The matrix gives the forces along local x, y and z, and the moments about them, from the strains and the
        curvatures in that order, all on the line of the nodes. `mass` is per length.
        """
        return cls(**anisotropic_fields(stiffness, mass) | others)

    @classmethod
    def from_sectionproperties(cls, section: Any, E: Number, *, fy: Number | None = None, **others: Any) -> "Section":
        """A section from a `sectionproperties.analysis.Section`, with as many properties as its analyses have found.

        Its y axis is local y, and local z is its −x, both turned to the nearest principal axes. A composite section is
        transformed to the modulus `E`. With `G` among the `others`, and a warping analysis, the member shears.
        """
        measures = measured(section, E, shears="G" in others)
        if "plastic_moduli" not in measures and fy is not None:
            raise ModelError("fy needs the plastic modulus of one material. Call calculate_plastic_properties first.")
        others = _derived("sectionproperties", fy, measures["A"], measures.pop("plastic_moduli", None), others)
        return cls(E, **measures | others)


def _torsion(width: Number, depth: Number) -> Number:
    return (_traced_torsion if is_traced(width) or is_traced(depth) else _torsion_series)(width, depth)


def _torsion_series(width: Number, depth: Number) -> Number:
    """Saint-Venant's, for a rectangle."""
    xp = namespace(width, depth)
    long, short = xp.maximum(width, depth), xp.minimum(width, depth)
    # The sum of 1/n⁵ over odd n is known, and what tanh falls short of it dies away fast.
    series = 1.0045237627951396 + sum((xp.tanh(n * math.pi * long / (2 * short)) - 1) / n**5 for n in (1, 3, 5, 7))
    return long * short**3 / 3 * (1 - 192 / math.pi**5 * short / long * series)


# Under a bare `jax.grad` each of its operations would be compiled apart.
_traced_torsion = compiled(_torsion_series)


def _sizes(shape: str, **sizes: Number) -> list[Number]:
    return [_positive(shape, name, size) for name, size in sizes.items()]


def _derived(shape: str, fy: Number | None, area: Number, moduli: Any, others: dict[str, Any]) -> dict[str, Any]:
    """The other fields, with those that `fy` and `shear_factor` stand for."""
    fields = dict(others)
    factor, derived = fields.pop("shear_factor", None), {}
    if fy is not None:
        fy = _positive(shape, "yield stress fy", fy)
        derived |= {"Mp": ("fy", fy * moduli.z), "Np": ("fy", fy * area)}
        in_space = {"Mpy": fy * moduli.y} | ({} if moduli.torsion is None else {"Tp": fy / 3**0.5 * moduli.torsion})
        derived |= {field: ("fy", value) for field, value in in_space.items() if fields.get(field) is None}
    if factor is not None:
        derived["As"] = "shear_factor", _positive(shape, "shear_factor", factor) * area
    for field, (source, value) in derived.items():
        if fields.get(field) is not None:
            raise ModelError(f"{shape}: both {field} and {source} are given. Choose one.")
        fields[field] = value
    return fields


def _positive(shape: str, name: str, size: Number) -> Number:
    return _only_if(size > 0, size, f"{shape}: the {name} must be a positive number.")


def _only_if(valid: Any, size: Number, complaint: str) -> Number:
    """Two wrong sizes can make a plausible area, so a wrong one raises or, when traced, becomes NaN."""
    if is_traced(valid) or is_traced(size):
        return size * jnp.where(valid, 1.0, jnp.nan)
    if not np.all(valid):
        raise ModelError(complaint)
    return size
