"""The properties of a section that the library sectionproperties has analysed. Nothing of it is imported."""

import math
from typing import Any

import numpy as np

from jaxbeam.errors import ModelError


def measured(section: Any, E: Any, *, shears: bool) -> dict[str, Any]:
    """The fields of a `Section`, and the plastic modulus of a section of one material."""
    found: Any = getattr(section, "section_props", None)
    if getattr(found, "i11_c", None) is None:
        raise ModelError("expected a sectionproperties.analysis.Section, after its calculate_geometric_properties.")
    # With materials, its properties are weighted by their moduli.
    weight = E if section.is_composite() else 1.0

    # Its axis 11 is at the angle φ from x. Local z is the principal direction that is nearest to −x.
    is_round = found.i11_c - found.i22_c <= 1e-9 * found.i11_c
    quarters = 0 if is_round else round(found.phi / 90)
    turn = 0.0 if is_round else math.radians(found.phi - 90 * quarters)
    axes = np.array([[-math.sin(turn), math.cos(turn)], [-math.cos(turn), -math.sin(turn)]])
    about_z, about_y = ("11", "22") if quarters % 2 == 0 else ("22", "11")
    fields = {
        "A": found.ea / weight,
        "I": getattr(found, f"i{about_z}_c") / weight,
        "Iy": getattr(found, f"i{about_y}_c") / weight,
        "depth": float(np.ptp(np.asarray(section.geometry.points) @ axes[0])),
        "principal_angle": turn,
    }
    if found.s11 is not None and not section.is_composite():
        fields["plastic_modulus"] = found.sxx if is_round else getattr(found, f"s{about_z}")
    if found.j is None:
        return fields

    # Its constants are −∫ y r² dA / I + 2 ys along each of its own principal axes.
    phi = math.radians(found.phi)
    wagner = -found.beta_22_plus * np.array([math.cos(phi), math.sin(phi)])
    wagner -= found.beta_11_plus * np.array([-math.sin(phi), math.cos(phi)])
    fields |= {"J": found.j / weight, "Cw": found.gamma / weight}
    fields |= {"shear_centre": tuple(axes @ (found.x_se, found.y_se)), "wagner": tuple(axes @ wagner)}
    if shears:
        flexibility = np.array([[1 / found.a_sx, 1 / found.a_sxy], [1 / found.a_sxy, 1 / found.a_sy]])
        fields |= {
            name: 1 / (axis @ flexibility @ axis) / weight for name, axis in zip(("As", "Asz"), axes, strict=True)
        }
    return fields
