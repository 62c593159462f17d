"""Thin-walled sections against closed forms."""

import json

import jax
import numpy as np
import pytest

import jaxbeam as jb

H, B, TW, TF = 0.4, 0.15, 0.008, 0.012


def test_i_beam_with_unequal_flanges():
    low, thin = 0.1, 0.009
    section = jb.Section.i_beam(H, B, TW, TF, E=1.0, bottom_width=low, bottom_flange=thin)
    top, bottom, area = TF * B**3 / 12, thin * low**3 / 12, B * TF + low * thin + H * TW
    below = (B * TF * H + TW * H**2 / 2) / area
    above = H - below
    I = B * TF * above**2 + low * thin * below**2 + TW * (above**3 + below**3) / 3
    ys = H * top / (top + bottom) - below
    third = (
        above * (top + B * TF * above**2) - below * (bottom + low * thin * below**2) + TW * (above**4 - below**4) / 4
    )
    expected = area, I, top + bottom, (B * TF**3 + low * thin**3 + H * TW**3) / 3, H**2 * top * bottom / (top + bottom)
    assert (section.A, section.I, section.Iy, section.J, section.Cw) == pytest.approx(expected, rel=1e-12)
    assert (*section.shear_centre, *section.wagner) == pytest.approx((ys, 0, third / I - 2 * ys, 0), abs=1e-14)
    assert section.wagner[0] < 0


def test_channel():
    section = jb.Section.channel(H, B, TW, TF, E=1.0, fy=2.0)
    behind, centroid = 3 * B**2 * TF / (6 * B * TF + H * TW), B**2 * TF / (2 * B * TF + H * TW)
    Cw = TF * B**3 * H**2 / 12 * (3 * B * TF + 2 * H * TW) / (6 * B * TF + H * TW)
    assert (*section.shear_centre, section.wagner_warping) == pytest.approx((0, -behind - centroid, 0), abs=1e-14)
    assert (section.Cw, section.Mp) == pytest.approx((Cw, 2 * (B * TF * H + TW * H**2 / 4)), rel=1e-12)


@pytest.mark.parametrize("width", [B, 1.0])
def test_tee(width):
    section = jb.Section.tee(H, width, TW, TF, E=1.0, fy=1.0)
    assert (section.Cw, section.shear_centre[0]) == pytest.approx((0, H - section.centroid[0]), abs=1e-14)
    # The plastic axis halves the area, and lies in a wide flange.
    depth = max(0.0, (H * TW - width * TF) / (2 * TW))
    assert section.Mp == pytest.approx(width * TF * depth + TW * (depth**2 + (H - depth) ** 2) / 2, rel=1e-12)


def test_equal_angle():
    section = jb.Section.angle(B, B, TW, E=1.0)
    assert section.principal_angle == pytest.approx(-np.pi / 4)
    assert (section.I, section.Iy, section.Cw) == pytest.approx((TW * B**3 / 3, TW * B**3 / 12, 0), rel=1e-12)
    assert (*section.shear_centre, *section.wagner) == pytest.approx((0, -B / 8**0.5, 0, 2**0.5 * B), abs=1e-14)


def zed(width, turn=0.0):
    points = {"a": H / 2 + 1j * width, "b": H / 2 + 0j, "c": -H / 2 + 0j, "d": -H / 2 - 1j * width}
    points = {name: (point + 0.3) * np.exp(1j * turn) for name, point in points.items()}
    plates = [("c", "d", TW), ("a", "b", TW), ("c", "b", TW)]
    return jb.Section.thin_walled({name: (point.real, point.imag) for name, point in points.items()}, plates, E=1.0)


def test_a_zed_however_it_is_drawn():
    def warping(width):
        return TW * width**3 * H**2 / 12 * (width + 2 * H) / (2 * width + H)

    upright, turned = zed(B), zed(B, 0.2)
    own = np.array([[TW * H**2 * (H + 6 * B) / 12, TW * H * B**2 / 2], [TW * H * B**2 / 2, 2 * TW * B**3 / 3]])
    assert (turned.Iy, turned.I, turned.Cw) == pytest.approx((*np.linalg.eigvalsh(own), warping(B)), rel=1e-12)
    assert turned.principal_angle == pytest.approx(upright.principal_angle + 0.2, rel=1e-12)
    # Along the flanges the sectorial area is H z / 2, less its mean.
    polar, mean = (own.trace(), TW * H * B**2 / 2 / (TW * (2 * B + H)))
    moment = TW * H * (H**2 * B**2 / 8 + B**4 / 4) - mean * polar
    assert turned.wagner_warping == pytest.approx(moment / warping(B), rel=1e-11)
    assert jax.jit(jax.grad(lambda width: zed(width).Cw))(B) == pytest.approx(float(jax.grad(warping)(B)), rel=1e-11)


def test_the_torsion_constant_of_a_rectangle():
    # Timoshenko and Goodier's table, to its three figures.
    assert [jb.Section.rectangle(n, 1.0, E=1.0).J / n for n in (1, 2, 10)] == pytest.approx(
        [0.141, 0.229, 0.312], abs=5e-4
    )


@pytest.mark.parametrize(
    ("plates", "words"),
    [
        ([("a", "b", 1), ("b", "c", 1), ("c", "a", 1)], 'from "c" to "a" closes a cell'),
        ([("a", "b", 1), ("c", "d", 1)], 'from "c" to "d" is disconnected'),
        ([("a", "b", 1), ("b", "e", 1)], 'unknown point "e"'),
        ([("a", "b", 1), ("b", "c", 0)], "positive and finite"),
        ([("a", "b", 1)], "in one line"),
        ([("a", "b")], "point, point, thickness"),
    ],
)
def test_bad_plates(plates, words):
    with pytest.raises(jb.ModelError, match=words):
        jb.Section.thin_walled({"a": (0, 0), "b": (1, 0), "c": (1, 1), "d": (0, 1)}, plates, E=1.0)


def test_in_a_model_file(tmp_path):
    plates = {"points": {"a": [0, 0], "b": [2, 0], "c": [0, 1]}, "plates": [["a", "b", 0.1], ["a", "c", 0.1]]}
    sections = {"thin_walled": plates, "angle": {"depth": 2, "width": 1, "thickness": 0.1}}
    members = {
        shape: {"start": "A", "end": "B", "section": {"shape": shape, "E": 1} | sizes}
        for shape, sizes in sections.items()
    }
    (file := tmp_path / "model.json").write_text(json.dumps({"nodes": {"A": [0, 0], "B": [1, 0]}, "members": members}))
    drawn, named = (member.section for member in jb.load(file).members.values())
    assert pytest.approx((0.3, named.I)) == (drawn.A, drawn.I)
