"""Point spread functions: models, and PSFs measured from an image."""

from .fitting import PupilFit, fit_pupil
from .grid import Grid
from .models import airy, box, disk, gaussian, lorentzian, moffat, motion
from .optics import confocal, light_sheet, multiphoton, widefield
from .oversampled import Oversampled
from .points import from_points
from .preparation import prepare
from .spots import fwhm
from .views import Views

__all__ = [
    "Grid",
    "Oversampled",
    "PupilFit",
    "Views",
    "airy",
    "box",
    "confocal",
    "disk",
    "fit_pupil",
    "from_points",
    "fwhm",
    "gaussian",
    "light_sheet",
    "lorentzian",
    "moffat",
    "motion",
    "multiphoton",
    "prepare",
    "widefield",
]
