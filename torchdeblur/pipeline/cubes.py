"""Whether the planes of an unlabelled stack are depths of a volume, or bands that each have their own PSF."""

import numpy as np

from .._utils.errors import option
from .._utils.messages import note
from .sources import Source, depth_axis

# An unlabelled stack with fewer planes than this is not taken for a volume without other evidence.
_LEAST_DEPTH = 8
# A 3-D PSF comes to a focus: its end planes peak below the first fraction of its middle. In a thin one they
# also hold less than the second fraction of the middle's light, where each band's PSF would hold as much.
_DEFOCUSED, _DIMMED = 0.5, 0.8


def _note_bands() -> None:
    note(
        "The cube's planes are taken as bands, each with its own PSF; "
        f"{option('axes', 'ZYX')} makes it a volume",
        "axes",
    )


def _fits_planes(source: Source) -> int:
    """The number of unlabelled planes in a FITS cube, where they are most often bands; otherwise 0."""
    if not source.is_fits or set("ZC") & set(source.image.axes):
        return 0
    depth = depth_axis(source.image.axes)
    return 0 if depth is None else source.shape[depth]


def comes_to_a_focus(kernels: np.ndarray) -> bool:
    """Whether a stack of kernels looks like one 3-D PSF."""
    peaks, light = kernels.max((1, 2)), kernels.sum((1, 2))
    focus = int(peaks.argmax())
    ends = [0, len(kernels) - 1]
    focused = focus not in ends and (peaks[ends] < _DEFOCUSED * peaks[focus]).all()
    return bool(focused and (len(kernels) >= _LEAST_DEPTH or (light[ends] < _DIMMED * light[focus]).all()))


def planes_are_bands(source: Source, kernels: np.ndarray, label: str) -> bool:
    """Whether a stack of kernels, with this label on its first axis, has one for each plane of a cube."""
    planes = _fits_planes(source)
    if not planes or label not in "QC":
        return False
    if planes == len(kernels) and (label == "C" or not comes_to_a_focus(kernels)):
        _note_bands()
        return True
    if label == "Q":
        advice = f"{option('axes', 'CYX')} with {option('psf_axes', 'CYX')} makes it bands"
        note(f"The cube is taken as a volume, as its PSF is 3-D; {advice}", "axes")
    return False


def points_dims(source: Source) -> tuple[int, bool]:
    """The axes of a PSF that is measured from the image's points, and whether its planes are bands."""
    if _fits_planes(source) > 1:
        _note_bands()
        return 2, True
    depth = depth_axis(source.image.axes)
    least = 3 if "Z" in source.image.axes else _LEAST_DEPTH
    return (3 if depth is not None and source.shape[depth] >= least else 2), False
