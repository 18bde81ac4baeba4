"""A PSF that is measured from the image's stars or beads."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils.conversions import as_tensor
from ..._utils.errors import option
from ..._utils.limits import check_found_size
from ..._utils.messages import note, warn
from ...blind.richardson_lucy.unaided import Softness
from ...psf import fwhm
from ...psf.forms import Form, Plain
from ...psf.points import Measured, measure_points
from ..arrangement import Arrangement, Geometry
from ..cubes import points_dims
from ..options import RunOptions, side
from ..sources import Source
from ..windows import busiest_window
from .channels import stacked

# A spectrum is taken of at most this many pixels.
_SPECTRUM_PIXELS = 2**20
# Points are wider than the PSF if they are this many times as wide as the image's spectrum shows.
# Stars with wide wings reach 1.4.
_TOO_WIDE = 1.5


class Stars:
    """A PSF to be measured from the image itself: in each channel, or in the one that `channel` names.

    Attributes:
        sources: After `build`, for a report: the first channel's pixels that were searched, and the places in
            them of the points that were used and of the others.
    """

    text = "stars"
    # Points are looked for in at most this many pixels.
    searched = 2**25

    def __init__(self, channel: int | None = None) -> None:
        self.channel = channel
        self.sources: tuple[Tensor, np.ndarray, np.ndarray] | None = None

    def geometry(self, source: Source) -> Geometry:
        """Beads in a volume, or stars in each plane."""
        dims, bands = points_dims(source)
        return Geometry(dims, bands=bands)

    def build(self, arranged: Arrangement, options: RunOptions) -> Form:
        """A kernel for each channel, or one grid from the channels' mean."""
        raw, dims, grid = arranged.raw, arranged.dims, options.psf_grid
        if 0 in raw.shape:
            return Plain(torch.ones([1] * dims), dims)
        check_found_size(options.psf_size or (), raw.shape[-dims:])
        window = busiest_window(raw, dims, math.prod(raw.shape[-dims:]) if grid else self.searched)

        def pixels(channel: int | slice) -> Tensor:
            values = as_tensor("y", raw[(*arranged.middle(channel), *window)]).detach().cpu().double()
            return values.mean(0) if values.ndim > dims else values

        if grid:
            # Two counts for a volume divide its field, not its depth.
            grid = (1,) * (dims - max(len(grid), 2)) + (grid * 2 if len(grid) == 1 else grid)
            image = pixels(slice(None))
            return self._taken(image, self._measured(image, options, grid), options)
        channels = (
            range(arranged.channels) if self.channel is None else [min(self.channel, arranged.channels - 1)]
        )
        kernels = [self._kernel(pixels(one), options, is_sky=arranged.source.is_fits) for one in channels]
        return Plain(stacked(kernels), dims)

    def _kernel(self, pixels: Tensor, options: RunOptions, *, is_sky: bool) -> Tensor:
        found = self._measured(pixels, options)
        if is_too_wide(found.psf, softness_of(pixels, options)):
            warn(
                "the image holds finer detail than the points that were measured, so unless they are out of "
                f"focus they are no stars or beads, and the PSF is too wide; try {option('psf', 'auto')}",
                "psf",
            )
        return self._taken(pixels, found, options)

    def _measured(self, pixels: Tensor, options: RunOptions, grid: Any = None) -> Measured:
        return measure_points(pixels, side(options.psf_size), grid, saturation=options.saturation)

    def _taken(self, pixels: Tensor, found: Measured, options: RunOptions) -> Any:
        note(f"PSF: {found.phrase}", "psf")
        if options.report and self.sources is None:
            self.sources = pixels, found.used, found.others
        return found.psf


def softness_of(pixels: Tensor, options: RunOptions) -> Softness:
    """The blur that the spectrum of an image's busiest part shows."""
    part = pixels[busiest_window(pixels, pixels.ndim, _SPECTRUM_PIXELS)]
    return Softness.of(torch.where(part < (options.saturation or math.inf), part, torch.nan))


def is_too_wide(psf: Tensor, softness: Softness) -> bool:
    """Whether an image holds finer detail than a PSF could have let through."""
    return min(fwhm(psf)[-2:]) / 2.355 > _TOO_WIDE * softness.widths[-1]
