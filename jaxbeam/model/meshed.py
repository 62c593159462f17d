"""The properties of a section that the library sectionproperties has analysed. Nothing of it is imported."""

import math
from typing import Any

import numpy as np

from jaxbeam.errors import ModelError
from jaxbeam.model.plates import PlasticModuli


def measured(section: Any, E: Any, *, shears: bool) -> dict[str, Any]:
    """The fields of a `Section`, and the plastic moduli of a section of one material."""
    analysed: Any = getattr(section, "section_props", None)
    if getattr(analysed, "phi", None) is None:
        raise ModelError(
            "expected a sectionproperties.analysis.Section, after its calculate_geometric_properties or "
            "calculate_frame_properties."
        )
    # With materials, its properties are weighted by their moduli.
    weight = E if section.is_composite() else 1.0

    # Its axis 11 is at the angle φ from x. Local z is the principal direction that is nearest to −x.
    mean = (analysed.ixx_c + analysed.iyy_c) / 2
    radius = math.hypot((analysed.ixx_c - analysed.iyy_c) / 2, analysed.ixy_c)
    principal = {"11": mean + radius, "22": mean - radius}
    is_round = 2 * radius <= 1e-9 * principal["11"]
    quarters = 0 if is_round else round(analysed.phi / 90)
    turn = 0.0 if is_round else math.radians(analysed.phi - 90 * quarters)
    axes = np.array([[-math.sin(turn), math.cos(turn)], [-math.cos(turn), -math.sin(turn)]])
    about_z, about_y = ("11", "22") if quarters % 2 == 0 else ("22", "11")
    fields = {
        "A": analysed.ea / weight,
        "I": principal[about_z] / weight,
        "Iy": principal[about_y] / weight,
        "depth": float(np.ptp(np.asarray(section.geometry.points) @ axes[0])),
        "principal_angle": turn,
    }
    if analysed.s11 is not None and not section.is_composite():
        moduli = (getattr(analysed, f"s{axis}") for axis in (("xx", "yy") if is_round else (about_z, about_y)))
        fields["plastic_moduli"] = PlasticModuli(*moduli, torsion=None)
    if analysed.j is not None:
        fields["J"] = analysed.j / weight
    if analysed.gamma is None:
        return fields

    # Its constants are −∫ y r² dA / I + 2 ys along each of its own principal axes.
    phi = math.radians(analysed.phi)
    wagner = -analysed.beta_22_plus * np.array([math.cos(phi), math.sin(phi)])
    wagner -= analysed.beta_11_plus * np.array([-math.sin(phi), math.cos(phi)])
    fields |= {"Cw": analysed.gamma / weight, "wagner_warping": _wagner_warping(section)}
    fields |= {"shear_centre": tuple(axes @ (analysed.x_se, analysed.y_se)), "wagner": tuple(axes @ wagner)}
    if shears:
        flexibility = np.array([[1 / analysed.a_sx, 1 / analysed.a_sxy], [1 / analysed.a_sxy, 1 / analysed.a_sy]])
        fields["As"], fields["Asz"] = (1 / (axis @ flexibility @ axis) / weight for axis in axes)
    return fields


def _wagner_warping(section: Any) -> float:
    """∫ ω r² dA / ∫ ω² dA over its six-node triangles, with ω the sectorial coordinate about the shear centre."""
    analysed, elements = section.section_props, section.elements
    # Gauss's points on a square that is collapsed into a triangle, which are exact for a quartic.
    points, weights = np.polynomial.legendre.leggauss(3)
    u, v = (grid.ravel() for grid in np.meshgrid((points + 1) / 2, (points + 1) / 2))
    areal = np.array([u, v * (1 - u), (1 - v) * (1 - u)])
    shapes = np.concatenate([areal * (2 * areal - 1), 4 * areal * np.roll(areal, -1, axis=0)])

    corners = np.array([element.coords[:, :3] for element in elements]) - np.array([[analysed.cx], [analysed.cy]])
    moduli = np.array([element.material.elastic_modulus for element in elements])
    sizes = moduli * abs(np.linalg.det(corners[:, :, 1:] - corners[:, :, :1]))
    area = np.outer(sizes, np.outer(weights, weights).ravel() * (1 - u) / 4).ravel()
    x, y = np.moveaxis(corners @ areal, 1, 0).reshape(2, -1)
    # Saint-Venant's warping function has the opposite sign. About the shear centre it has no linear part.
    omega = -(analysed.omega[np.array([element.node_ids for element in elements])] @ shapes).ravel()
    linear = np.array([np.ones_like(x), x, y])
    omega -= np.linalg.solve(linear * area @ linear.T, linear @ (area * omega)) @ linear
    warping, polar = area @ omega**2, x**2 + y**2
    return float(area @ (omega * polar) / warping) if warping > 1e-12 * (area @ polar**2) else 0.0
