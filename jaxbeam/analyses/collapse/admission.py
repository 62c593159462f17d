"""What the plastic verbs ask of a model."""

from typing import Any

from jaxbeam.analyses.screening import refuse_fields, screen
from jaxbeam.model.checks import require_field
from jaxbeam.model.model import Model
from jaxbeam.model.packing import Frame


def screen_plastic(model: Model, verb: str) -> tuple[Frame, Any]:
    frame, status = screen(model, verb)
    require_field(
        frame, "Mp", f"{verb} needs a plastic moment. Give its section an Mp, or make it from a shape and fy."
    )
    bedded = f"{verb} cannot honour a foundation. Replace it by springs at nodes."
    complaints = {
        "arc": f"{verb} takes straight members only. Replace the arc by chords.",
        "foundation": bedded,
        "foundation_shear": bedded,
        "follower": f"{verb} cannot honour a follower load. Make it a dead load.",
    }
    return frame, refuse_fields(frame, status, complaints)
