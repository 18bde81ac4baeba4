"""What all algorithms have in common, and what the author of a solver needs."""

from .._utils.batch import average, probe, total
from .batch import Batch, Layout, restore_layout
from .calibration import Calibration, measure
from .capabilities import Capabilities
from .inputs import prepare_inputs
from .method import Method
from .problem import Problem, build_problem
from .proximal import data_prox
from .result import Result
from .settings import Constant
from .solver import Options as Options
from .solver import Solver
from .stopping import Stop
from .unrolled import Iterations, Unrolled

__all__ = [
    "Batch",
    "Calibration",
    "Capabilities",
    "Constant",
    "Iterations",
    "Layout",
    "Method",
    "Problem",
    "Result",
    "Solver",
    "Stop",
    "Unrolled",
    "average",
    "build_problem",
    "data_prox",
    "measure",
    "prepare_inputs",
    "probe",
    "restore_layout",
    "total",
]
