"""The width of an image's blur, with no guess of its PSF."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.batch import average
from ..._utils.search import vertex
from ...psf.models import gaussian
from .width import Periodogram

# The least and the greatest σ that are tried, and how many.
_LEAST, _MOST, _TRIALS = 0.4, 6.0, 33
# The fraction of σ that is taken for the PSF's in a scene of smooth shapes, and in one of points; and the
# evidence at which it is halfway. They were chosen on fluorescence images and simulated cells.
_KEPT, _EVIDENCE = (0.64, 0.88), 0.003


class Softness(NamedTuple):
    """The Gaussian blur that an image's spectrum shows, which includes its objects' own softness.

    Attributes:
        widths: Its σ on each axis. The last two are equal.
        evidence: The gain in log-likelihood, for each frequency, if the scene may hold points or lines.
    """

    widths: list[float]
    evidence: float

    @property
    def psf_widths(self) -> list[float]:
        """The σ of a PSF, on the narrow side: one that is too wide does far more harm than one too narrow.

        Points and lines have little softness of their own, so more of their width is the PSF's.
        """
        kept = _KEPT[0] + (_KEPT[1] - _KEPT[0]) * self.evidence / (self.evidence + _EVIDENCE)
        return [kept * width for width in self.widths]

    @staticmethod
    def of(image: Tensor) -> "Softness":
        """For an image or a volume, in which NaN is missing."""
        valid = image.isfinite()[None].to(image)
        image = image.nan_to_num(0, 0, 0)
        image = (image - average(image[None], valid)) * valid
        image, valid, no = (image / (image.std() or 1)).float(), valid.float(), torch.zeros(1, 1)
        (widths, misfit), (_, smooth) = (
            _best(Periodogram.of(image, valid, 1, some, no)) for some in (no + 1, no)
        )
        return Softness(widths, max(smooth - misfit, 0))


def _best(periodogram: Periodogram) -> tuple[list[float], float]:
    """The widths of least misfit, and that. A volume's depth and sides are then fitted in turn."""
    dims, ratio = len(periodogram.frequencies), (_MOST / _LEAST) ** (1 / (_TRIALS - 1))
    widths, size = torch.ones(dims), 2 * round(4 * _MOST) + 1
    for axes in [[0, 1]] if dims == 2 else [[0, 1, 2], [0], [1, 2], [0]]:
        trials = widths.repeat(_TRIALS, 1)
        trials[:, axes] = _LEAST * ratio ** torch.arange(_TRIALS)[:, None]
        misfits = periodogram.misfit(torch.stack([gaussian(one, size) for one in trials.tolist()])[None])
        widths[axes] = _LEAST * ratio ** float(vertex(-misfits))
    return widths.tolist(), float(misfits.min())
