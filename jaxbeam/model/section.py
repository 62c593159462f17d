"""Cross-sections."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from jaxbeam.errors import ModelError
from jaxbeam.model.fields import floats
from jaxbeam.numerics.arrays import Number, is_traced


class Section(eqx.Module):
    """A material and a cross-section, in principal axes.

    Attributes:
        E: Young's modulus.
        A: Area.
        I: Second moment of area about local z, which is the axis of bending in a plane model.
        density: Mass per volume.
        Mp: Plastic moment about local z.
        G: Shear modulus. This and the rest concern space models alone.
        J: Saint-Venant's torsion constant.
        Iy: Second moment of area about local y.
        Cw: Warping constant.
        shear_centre: (ys, zs), from the centroid.
        wagner: Wagner's coefficients (by, bz).
        wagner_warping: That of the bimoment, ∫ ω (y² + z²) dA / Cw. It is zero with an axis of symmetry.
    """

    E: Number = eqx.field(converter=floats)
    A: Number = eqx.field(converter=floats)
    I: Number = eqx.field(converter=floats)
    density: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    Mp: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    G: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    J: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    Iy: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    Cw: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    shear_centre: tuple[Number, Number] | None = eqx.field(default=None, converter=floats, kw_only=True)
    wagner: tuple[Number, Number] | None = eqx.field(default=None, converter=floats, kw_only=True)
    wagner_warping: Number | None = eqx.field(default=None, converter=floats, kw_only=True)

    @classmethod
    def rectangle(
        cls, width: Number, depth: Number, E: Number, *, fy: Number | None = None, **others: Any
    ) -> "Section":
        """A solid rectangle with its depth along local y.

        The yield stress `fy` gives `Mp`. `others` are further fields, such as `density`.
        """
        width, depth = _positive("rectangle", "width", width), _positive("rectangle", "depth", depth)
        others |= _plastic("rectangle", fy, width * depth**2 / 4, others)
        return cls(E, width * depth, width * depth**3 / 12, **{"Iy": depth * width**3 / 12, **others})

    @classmethod
    def circle(cls, diameter: Number, E: Number, *, fy: Number | None = None, **others: Any) -> "Section":
        """A solid circle."""
        diameter = _positive("circle", "diameter", diameter)
        return cls.tube(diameter, diameter / 2, E, fy=fy, **others)

    @classmethod
    def tube(
        cls, diameter: Number, thickness: Number, E: Number, *, fy: Number | None = None, **others: Any
    ) -> "Section":
        """A circular tube, by its outer diameter and its wall."""
        diameter, thickness = _positive("tube", "diameter", diameter), _positive("tube", "thickness", thickness)
        bore = diameter - 2 * thickness
        thickness = _only_if(bore >= 0, thickness, "tube: the thickness is more than half the diameter.")
        area = math.pi * thickness * (diameter - thickness)
        inertia = area * (diameter**2 + bore**2) / 16
        others |= _plastic("tube", fy, (diameter**3 - bore**3) / 6, others)
        return cls(E, area, inertia, **{"Iy": inertia, "J": 2 * inertia, **others})


def _plastic(shape: str, fy: Number | None, modulus: Number, others: dict[str, Any]) -> dict[str, Number]:
    if fy is None:
        return {}
    if others.get("Mp") is not None:
        raise ModelError(f"{shape}: both Mp and fy are given. Choose one.")
    return {"Mp": _positive(shape, "yield stress fy", fy) * modulus}


def _positive(shape: str, name: str, size: Number) -> Number:
    return _only_if(size > 0, size, f"{shape}: the {name} must be a positive number.")


def _only_if(valid: Any, size: Number, complaint: str) -> Number:
    """Two wrong sizes can make a plausible area, so a wrong one raises or, when traced, becomes NaN."""
    if is_traced(valid) or is_traced(size) or getattr(valid, "ndim", 0):
        return size * jnp.where(valid, 1.0, jnp.nan)
    if not valid:
        raise ModelError(complaint)
    return size
