from . import io as io
from . import metrics as metrics
from . import noise as noise
from . import operators as operators
from . import priors as priors
from . import psf as psf
from . import simulate as simulate
from . import wavelets as wavelets
from .automatic import deblur as deblur
from .checks import DeblurWarning as DeblurWarning
from .core.problem import Calibration as Calibration
from .core.problem import Problem as Problem
from .core.result import Result as Result
from .core.solver import Solver as Solver
from .layer import Deconvolution as Deconvolution
from .solvers.aalr import AALR as AALR
from .solvers.exponent import AdaptiveExponent as AdaptiveExponent
from .solvers.mape import AAMAPE as AAMAPE
from .solvers.mape import MAPE as MAPE
from .solvers.richardson_lucy import RichardsonLucy as RichardsonLucy
from .tiling import tiled as tiled

__version__: str
