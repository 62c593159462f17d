"""The keys and types of a model file. Names and numbers are checked by the model itself."""

from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from jaxbeam.errors import ModelError, unknown
from jaxbeam.files import quantities as q
from jaxbeam.model.rows import LINEAR

FORMAT = 1

Words = Annotated[list[str], q.listed(str)]


class Entry(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")

    def given(self) -> dict[str, Any]:
        """The keys that the file sets, as keyword arguments."""
        return {key: value for key, value in self if value is not None}


class _Material(Entry):
    E: q.Stress
    density: q.Density | None = None
    Mp: q.PlasticMoment | None = None
    Mpy: q.PlasticMoment | None = None
    Tp: q.PlasticMoment | None = None
    Np: q.SquashLoad | None = None
    expansion: q.ThermalExpansion | None = None
    As: q.Area | None = None
    Asz: q.Area | None = None
    G: q.Stress | None = None
    J: q.Inertia | None = None
    Iy: q.Inertia | None = None
    Cw: q.Warping | None = None
    shear_centre: q.Point | None = None
    wagner: q.Point | None = None
    wagner_warping: q.Pure | None = None
    as_drawn: bool | None = None
    fibres: Any = None


class SectionEntry(_Material):
    A: q.Area
    I: q.Inertia | None = None
    depth: q.Size | None = None
    width: q.Size | None = None
    principal_angle: q.Angle | None = None
    centroid: q.Point | None = None
    outline: dict[str, q.Size] | None = None
    coupling: list[q.Pure] | None = None


class StiffnessEntry(Entry):
    stiffness: list[list[Any]]
    mass: q.LineMass | None = None


class _Shape(_Material):
    fy: q.Stress | None = None
    shear_factor: q.Pure | None = None


class CatalogueEntry(_Shape):
    catalogue: str
    length: str | float | None = None


class Rectangle(_Shape):
    width: q.Size
    depth: q.Size


class Circle(_Shape):
    diameter: q.Size


class Tube(Circle):
    thickness: q.Size


class Flanged(Rectangle):
    web: q.Size
    flange: q.Size


class IBeam(Flanged):
    bottom_width: q.Size | None = None
    bottom_flange: q.Size | None = None


class Angle(Rectangle):
    thickness: q.Size


class ThinWalled(_Shape):
    depth: q.Size | None = None
    width: q.Size | None = None
    points: dict[str, q.Point]
    plates: list[
        Annotated[tuple[str, str, q.Length], BeforeValidator(lambda row: tuple(row) if isinstance(row, list) else row)]
    ]


SHAPES: dict[str, type[Entry]] = {
    "rectangle": Rectangle,
    "circle": Circle,
    "tube": Tube,
    "box": Flanged,
    "i_beam": IBeam,
    "channel": Flanged,
    "tee": Flanged,
    "angle": Angle,
    "thin_walled": ThinWalled,
}


class MemberEntry(Entry):
    start: q.Name
    end: q.Name
    section: Any
    arc: q.Angle | None = None
    foundation: q.Stress | None = None
    release: Any = None
    z_axis: Annotated[list[q.Pure], Field(min_length=3, max_length=3)] | None = None
    foundation_shear: q.Force | None = None
    tensionless: bool | None = None
    springs: dict[str, q.RotationalStiffness] | None = None
    kind: str | None = None
    roll: q.Angle | None = None
    twist: q.Angle | None = None
    offsets: dict[str, list[q.Length]] | None = None
    mass: q.LineMass | None = None
    bow: Any = None


class LinkEntry(Entry):
    nodes: list[q.Name]
    rigid: Any = None
    springs: q.Springs | None = None
    dampers: q.Dampers | None = None


class PointMass(Entry):
    mass: q.Mass


class MassByDof(Entry):
    mass: q.Masses


class SupportEntry(Entry):
    fix: Words | None = None
    springs: q.Springs | None = None
    settle: q.Settlements | None = None
    one_way: Words | None = None
    case: str | None = None
    angle: q.Angle | None = None


class _Load(Entry):
    constant: bool | None = None
    case: str | None = None


class _Force(_Load):
    follower: q.Pure | None = None


class _Concentrated(_Force):
    fx: q.Force | None = None
    fy: q.Force | None = None
    fz: q.Force | None = None
    mx: q.Moment | None = None
    my: q.Moment | None = None
    mz: q.Moment | None = None


class _OnMember(_Force):
    member: q.Name
    local: bool | None = None
    offset: q.Point | None = None


class NodalLoadEntry(_Concentrated):
    node: q.Name


class PointLoadEntry(_Concentrated, _OnMember):
    at: q.Length


class LineLoadEntry(_OnMember):
    qx: q.LineForce | None = None
    qy: q.LineForce | None = None
    qz: q.LineForce | None = None
    mx: q.LineCouple | None = None
    my: q.LineCouple | None = None
    mz: q.LineCouple | None = None
    start: q.Length | None = None
    end: q.Length | None = None
    projected: bool | None = None


class GravityEntry(_Load):
    gx: q.Acceleration | None = None
    gy: q.Acceleration | None = None
    gz: q.Acceleration | None = None


class TemperatureEntry(_Load):
    member: q.Name
    uniform: q.Heat | None = None
    difference: q.Heat | None = None
    difference_z: q.Heat | None = None
    start: q.Length | None = None
    end: q.Length | None = None


LOADS = (NodalLoadEntry, PointLoadEntry, LineLoadEntry, GravityEntry, TemperatureEntry)


class Document(Entry):
    """The top level. Sections, members, supports, loads and the like are checked one by one, each by its own kind."""

    title: str = ""
    format: int = FORMAT
    saved_by: str = ""
    units: dict[str, Any] = {}
    parameters: dict[str, Any] = {}
    sections: dict[str, Any] = {}
    nodes: dict[str, list[q.Length]]
    members: dict[str, Any]
    supports: dict[str, Any] = {}
    loads: list[dict[str, Any]] = []
    masses: dict[str, Any] = {}
    links: list[dict[str, Any]] = []
    up: str | None = None
    combinations: dict[str, dict[str, q.Pure]] = {}
    analysis: dict[str, Any] = {}


AnyEntry = TypeVar("AnyEntry", bound=Entry)

_EXPECTED = {
    "float_type": "a number",
    "int_type": "a whole number",
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "list_type": "a list",
    "dict_type": "a table",
    "model_type": "a table",
}


def check_entry(kind: type[AnyEntry], data: Any, where: str, reader: q.Reader) -> AnyEntry:
    """Check one table, and put pydantic's first complaint in the model's words."""
    for key, value in data.items() if isinstance(data, dict) else ():
        # JavaScript writes NaN as null, so a null is no licence to drop a load.
        if value is None:
            raise ModelError(f"{where}: {key} is null. Give it a value, or leave it out.")
    try:
        return kind.model_validate(data, context=reader)
    except ValidationError as failure:
        # A misspelt key is also a missing one, and its spelling is the better clue.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    key = ".".join(part for part in error["loc"] if isinstance(part, str)) or "it"
    if error["type"] == "value_error":
        complaint = f"{key}: {error.get('ctx', {})['error']}"
    elif error["type"] == "extra_forbidden":
        complaint = unknown("key", key, kind.model_fields)
    elif key == "plates" and kind is ThinWalled and len(error["loc"]) > 1:
        complaint = 'each of the plates is ["point", "point", thickness].'
    elif error["type"] == "missing":
        complaint = f'the key "{key}" is missing.'
    elif (
        (error["type"] == "list_type" or isinstance(error["input"], str))
        and kind in (LineLoadEntry, TemperatureEntry)
        and key in LINEAR
    ):
        complaint = f"{key} must be a number or [first, last], not {error['input']!r:.60}."
    elif error["type"] in ("too_short", "too_long"):
        limits = error.get("ctx", {})
        complaint = f"{key} takes {limits.get('min_length') or limits.get('max_length')} numbers, not {error['input']}."
    else:
        complaint = f"{key} must be {_EXPECTED.get(error['type'], 'of another type')}, not {error['input']!r:.60}."
    raise ModelError(f"{where}: {complaint}")
