"""A differentiable beam and frame solver in JAX."""

from jaxbeam.analyses.large_displacement.verb import large_displacement
from jaxbeam.analyses.state import State
from jaxbeam.analyses.status import Status
from jaxbeam.elements.elastica.transfer import Jump, Span, TransferState, tangent_transfer_matrix, transfer
from jaxbeam.errors import AnalysisError, JaxbeamError, ModelError, UnstableWarning
from jaxbeam.files.model_file import load, run
from jaxbeam.model.loads import LineLoad, NodalLoad, PointLoad
from jaxbeam.model.member import Member
from jaxbeam.model.model import Model
from jaxbeam.model.section import Section
from jaxbeam.model.support import Support
from jaxbeam.numerics.precision import prefer_float64 as _prefer_float64
from jaxbeam.report import register_drawings as _register_drawings

__version__ = "0.1.0"

__all__ = [
    "AnalysisError",
    "JaxbeamError",
    "Jump",
    "LineLoad",
    "Member",
    "Model",
    "ModelError",
    "NodalLoad",
    "PointLoad",
    "Section",
    "Span",
    "State",
    "Status",
    "Support",
    "TransferState",
    "UnstableWarning",
    "large_displacement",
    "load",
    "run",
    "tangent_transfer_matrix",
    "transfer",
]

_prefer_float64()
_register_drawings()
