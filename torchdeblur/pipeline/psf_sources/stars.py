"""A PSF that is measured from the image's stars or beads."""

import math
from typing import Any

from ... import psf as psfs
from ..._utils.conversions import as_tensor
from ..._utils.limits import check_found_size
from ..._utils.messages import note
from ...psf.forms import Form, Plain
from ..arrangement import Arrangement, Geometry
from ..cubes import points_dims
from ..options import RunOptions, side
from ..sources import Source
from ..windows import busiest_window
from .channels import stacked

# Points are looked for in at most this many pixels.
_SEARCHED_PIXELS = 2**25


class Stars:
    """A PSF to be measured from the image itself: in each channel, or in the one that `channel` names."""

    text = "stars"

    def __init__(self, channel: int | None = None) -> None:
        self.channel = channel

    def geometry(self, source: Source) -> Geometry:
        """Beads in a volume, or stars in each plane."""
        dims, bands = points_dims(source)
        return Geometry(dims, bands=bands)

    def build(self, arranged: Arrangement, options: RunOptions) -> Form:
        """A kernel for each channel, or one grid from the channels' mean."""
        raw, dims, grid = arranged.raw, arranged.dims, options.psf_grid
        check_found_size(options.psf_size or (), raw.shape[-dims:])
        window = busiest_window(raw, dims, math.prod(raw.shape[-dims:]) if grid else _SEARCHED_PIXELS)

        def measured(channel: int | slice, grid: Any) -> Any:
            pixels = as_tensor("y", raw[(*arranged.middle(channel), *window)]).detach().cpu().double()
            return psfs.from_points(
                pixels.mean(0) if pixels.ndim > dims else pixels,
                side(options.psf_size),
                grid=grid,
                saturation=options.saturation,
                log=lambda step: note(f"PSF: {step}", "psf"),
            )

        if grid:
            # Two counts for a volume divide its field, not its depth.
            return measured(
                slice(None), (1,) * (dims - max(len(grid), 2)) + (grid * 2 if len(grid) == 1 else grid)
            )
        channels = (
            range(arranged.channels) if self.channel is None else [min(self.channel, arranged.channels - 1)]
        )
        return Plain(stacked([measured(channel, None) for channel in channels]), dims)
