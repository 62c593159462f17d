"""The keys and types of a model file. Names and numbers are checked by the model itself."""

from typing import Annotated, Any, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from jaxbeam.errors import ModelError, unknown
from jaxbeam.files.parameters import Parameters, is_reference
from jaxbeam.model.packing import INTENSITIES

FORMAT = 1


def _listed(kind: type | tuple[type, ...], times: int = 1) -> BeforeValidator:
    return BeforeValidator(lambda value: [value] * times if isinstance(value, kind) else value)


def _number(value: Any, check: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    return info.context.resolve(value) if is_reference(value) and info.context is not None else check(value)


Number = Annotated[float, WrapValidator(_number)]
Pair = Annotated[list[Number], Field(min_length=2, max_length=2)]
Triple = Annotated[list[Number], Field(min_length=3, max_length=3)]
Intensity = Annotated[Pair, _listed((int, float, str), 2)]
Words = Annotated[list[str], _listed(str)]


class Entry(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")

    def given(self) -> dict[str, Any]:
        """The keys that the file sets, as keyword arguments."""
        return {key: value for key, value in self if value is not None}


class _Material(Entry):
    E: Number
    density: Number | None = None
    Mp: Number | None = None
    G: Number | None = None
    J: Number | None = None
    Iy: Number | None = None
    Cw: Number | None = None
    shear_centre: Pair | None = None
    wagner: Pair | None = None
    wagner_warping: Number | None = None


class SectionEntry(_Material):
    A: Number
    I: Number


class _Shape(_Material):
    fy: Number | None = None


class Rectangle(_Shape):
    width: Number
    depth: Number


class Circle(_Shape):
    diameter: Number


class Tube(Circle):
    thickness: Number


class Flanged(Rectangle):
    web: Number
    flange: Number


class IBeam(Flanged):
    bottom_width: Number | None = None
    bottom_flange: Number | None = None


class Angle(Rectangle):
    thickness: Number


class ThinWalled(_Shape):
    points: dict[str, Pair]
    plates: list[
        Annotated[tuple[str, str, Number], BeforeValidator(lambda row: tuple(row) if isinstance(row, list) else row)]
    ]


SHAPES: dict[str, type[Entry]] = {
    "rectangle": Rectangle,
    "circle": Circle,
    "tube": Tube,
    "i_beam": IBeam,
    "channel": Flanged,
    "tee": Flanged,
    "angle": Angle,
    "thin_walled": ThinWalled,
}


class MemberEntry(Entry):
    start: str
    end: str
    section: Any
    arc: Number | None = None
    foundation: Number | None = None
    release: Words | None = None
    z_axis: Triple | None = None


class SupportEntry(Entry):
    fix: Words | None = None
    springs: dict[str, Number] | None = None
    settle: dict[str, Number] | None = None
    angle: Number | None = None


class _Load(Entry):
    follower: Number | None = None
    constant: bool | None = None


class _Concentrated(_Load):
    fx: Number | None = None
    fy: Number | None = None
    fz: Number | None = None
    mx: Number | None = None
    my: Number | None = None
    mz: Number | None = None


class _OnMember(_Load):
    member: str
    local: bool | None = None
    offset: Pair | None = None


class NodalLoadEntry(_Concentrated):
    node: str


class PointLoadEntry(_Concentrated, _OnMember):
    at: Number


class LineLoadEntry(_OnMember):
    qx: Intensity | None = None
    qy: Intensity | None = None
    qz: Intensity | None = None
    mx: Intensity | None = None
    my: Intensity | None = None
    mz: Intensity | None = None
    start: Number | None = None
    end: Number | None = None


class Document(Entry):
    """The top level. Sections, members, supports and loads are checked one by one, each by its own kind."""

    title: str = ""
    format: int = FORMAT
    parameters: dict[str, Any] = {}
    sections: dict[str, Any] = {}
    nodes: dict[str, list[Number]]
    members: dict[str, Any]
    supports: dict[str, Any] = {}
    loads: list[dict[str, Any]] = []
    masses: dict[str, Number] = {}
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


def validate(kind: type[AnyEntry], data: Any, place: str, parameters: Parameters) -> AnyEntry:
    """Check one table, and put pydantic's first complaint in the model's words."""
    for key, value in data.items() if isinstance(data, dict) else ():
        # JavaScript writes NaN as null, so a null is no licence to drop a load.
        if value is None:
            raise ModelError(f"{place}: {key} is null. Give it a value, or leave it out.")
    try:
        return kind.model_validate(data, context=parameters)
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
        and kind is LineLoadEntry
        and key in INTENSITIES
    ):
        complaint = f"{key} must be a number or [first, last], not {error['input']!r:.60}."
    elif error["type"] in ("too_short", "too_long"):
        limits = error.get("ctx", {})
        complaint = f"{key} takes {limits.get('min_length') or limits.get('max_length')} numbers, not {error['input']}."
    else:
        complaint = f"{key} must be {_EXPECTED.get(error['type'], 'of another type')}, not {error['input']!r:.60}."
    raise ModelError(f"{place}: {complaint}")
