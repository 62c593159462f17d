"""The units of the columns of a table."""

from collections.abc import Mapping

from jaxbeam.report.tables import Table

# In the letters F, L, T and K, for the units of force, length, time and temperature.
_UNITS = {
    "L": "x y z ux uy uz at start end position depth width web flange diameter thickness bottom_width bottom_flange "
    "extension offset offsets shear_centre wagner centroid bow points plates fibres settle.u",
    "rad": "rx ry rz rotation rotation_y arc roll twist angle principal_angle settle.r",
    "rad/L": "warp settle.w",
    "F": "fx fy fz N V Vz Np foundation_shear base_shear",
    "F·L": "mx my mz M My T Mp Mpy Tp moment",
    "F·L²": "B bimoment",
    "F/L": "qx qy qz pressure springs.u",
    "F·L/rad": "springs springs.r",
    "F·T/L": "dampers.u",
    "F·L·T/rad": "dampers.r",
    "F·L³/rad": "springs.w",
    "F/L²": "E G stress shear_stress von_mises foundation",
    "L²": "A As Asz",
    "L⁴": "I Iy J",
    "L⁶": "Cw",
    "F·T²/L": "masses",
    "F·L·T²": "masses.r",
    "F·T²/L²": "mass",
    "F·T²/L⁴": "density",
    "L/T²": "gx gy gz acceleration",
    "K": "uniform difference difference_z",
    "1/K": "expansion",
    "rad/T": "omega",
    "1/T": "frequency",
    "T": "period time",
}
_BY_KEY = {key: unit for unit, keys in _UNITS.items() for key in keys.split()}
_LETTERS = {"force": "F", "length": "L", "time": "T", "temperature": "K"}


def unit_of(key: str) -> str | None:
    """Such as "springs.rz". The first letter of a degree of freedom decides."""
    field, _, part = key.partition(".")
    return _BY_KEY.get(f"{field}.{part[:1]}", _BY_KEY.get(field))


def spelled(unit: str, names: Mapping[str, str]) -> str:
    """In the model's own units, if they are known."""
    return unit.translate({ord(letter): names[base] for base, letter in _LETTERS.items() if base in names})


def with_units(table: Table, names: Mapping[str, str]) -> Table:
    def headed(key: str) -> str:
        unit = table.units[key] if key in table.units else unit_of(key)
        return f"{key} [{spelled(unit, names)}]" if unit else key

    if not table.lines:
        return table
    header, *rows = table.lines
    if (i := table.keyed) is not None:
        rows = [[*row[:i], headed(row[i]), *row[i + 1 :]] for row in rows]
    return table._replace(lines=[[*header[: table.labels], *map(headed, header[table.labels :])], *rows])
