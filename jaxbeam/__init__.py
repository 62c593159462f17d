"""A differentiable beam and frame solver in JAX."""

from jaxbeam.analyses.collapse.analysis import collapse
from jaxbeam.analyses.collapse.pushover.result import Pushover
from jaxbeam.analyses.combinations import Combinations, combinations
from jaxbeam.analyses.dynamics.harmonic import harmonic
from jaxbeam.analyses.dynamics.response_spectrum import response_spectrum
from jaxbeam.analyses.dynamics.time_history import time_history
from jaxbeam.analyses.equilibria import Equilibria, equilibria
from jaxbeam.analyses.imperfections import imperfect
from jaxbeam.analyses.influence.analysis import influence
from jaxbeam.analyses.influence.moving_load import moving_load
from jaxbeam.analyses.large_displacement import large_displacement
from jaxbeam.analyses.modal import buckling, vibration
from jaxbeam.analyses.path import CriticalPoint, Path, equilibrium_path
from jaxbeam.analyses.shakedown.analysis import shakedown
from jaxbeam.analyses.stability import Stability, stability
from jaxbeam.analyses.static import linear, second_order
from jaxbeam.elements.beam_column.stiffness import stiffness_matrix
from jaxbeam.elements.thin_walled.matrices import ElementMatrices, thin_walled_matrices
from jaxbeam.elements.transfer.chain import Jump, SpaceTransferState, Span, TransferState
from jaxbeam.elements.transfer.functions import tangent_transfer_matrix, transfer
from jaxbeam.errors import (
    AnalysisError,
    FileWarning,
    JaxbeamError,
    ModelError,
    ModelWarning,
    PathError,
    UnstableWarning,
)
from jaxbeam.files.model_file import load, run, save
from jaxbeam.files.pynite import from_pynite
from jaxbeam.files.records import read_record
from jaxbeam.model.link import Link
from jaxbeam.model.load_masses import masses_from_loads
from jaxbeam.model.loads import Gravity, LineLoad, NodalLoad, PointLoad, Temperature
from jaxbeam.model.member import Member
from jaxbeam.model.model import Model
from jaxbeam.model.section import Section
from jaxbeam.model.support import Support
from jaxbeam.model.taper import Taper
from jaxbeam.report import register_means as _register_means
from jaxbeam.results.collapse import Collapse
from jaxbeam.results.harmonic import Harmonic
from jaxbeam.results.history import TimeHistory
from jaxbeam.results.influence import Influence
from jaxbeam.results.modes import Buckling, Vibration
from jaxbeam.results.moving_load import MovingLoad
from jaxbeam.results.response_spectrum import ResponseSpectrum
from jaxbeam.results.shakedown import Shakedown
from jaxbeam.results.state import PathState, Shape, State
from jaxbeam.results.status import Status
from jaxbeam.runtime.settings import prefer_float64 as _prefer_float64
from jaxbeam.studies.optimize.augmented_lagrangian import optimize
from jaxbeam.studies.optimize.optimum import Optimum, Stop
from jaxbeam.studies.smoothing import smooth_max, smooth_min
from jaxbeam.studies.sweep.run import sweep

__version__ = "0.2.0"

__all__ = [
    "AnalysisError",
    "Buckling",
    "Collapse",
    "Combinations",
    "CriticalPoint",
    "ElementMatrices",
    "Equilibria",
    "FileWarning",
    "Gravity",
    "Harmonic",
    "Influence",
    "JaxbeamError",
    "Jump",
    "LineLoad",
    "Link",
    "Member",
    "Model",
    "ModelError",
    "ModelWarning",
    "MovingLoad",
    "NodalLoad",
    "Optimum",
    "Path",
    "PathError",
    "PathState",
    "PointLoad",
    "Pushover",
    "ResponseSpectrum",
    "Section",
    "Shakedown",
    "Shape",
    "SpaceTransferState",
    "Span",
    "Stability",
    "State",
    "Status",
    "Stop",
    "Support",
    "Taper",
    "Temperature",
    "TimeHistory",
    "TransferState",
    "UnstableWarning",
    "Vibration",
    "buckling",
    "collapse",
    "combinations",
    "equilibria",
    "equilibrium_path",
    "from_pynite",
    "harmonic",
    "imperfect",
    "influence",
    "large_displacement",
    "linear",
    "load",
    "masses_from_loads",
    "moving_load",
    "optimize",
    "read_record",
    "response_spectrum",
    "run",
    "save",
    "second_order",
    "shakedown",
    "smooth_max",
    "smooth_min",
    "stability",
    "stiffness_matrix",
    "sweep",
    "tangent_transfer_matrix",
    "thin_walled_matrices",
    "time_history",
    "transfer",
    "vibration",
]

_prefer_float64()
_register_means()
