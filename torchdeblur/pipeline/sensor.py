"""What the camera did to the light: offset, read noise, saturation and gamma."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils import srgb
from .._utils.conversions import as_tensor
from .._utils.errors import InputError, option, option_name
from .._utils.messages import note, warn
from .._utils.tracing import readable
from ..io.lazy import Box
from ..noise import details, fit_model, scale_of
from ..psf.forms import Form
from .arrangement import Arrangement
from .arrays import boxwise, pixelwise
from .inspection.plateaus import find_plateaus, focal_plane
from .options import SensorOptions
from .windows import busiest_window

# Enough pixels of each channel to estimate its background and gain.
_ESTIMATE_PIXELS = 2**20
# A note lists the levels of this many channels, and gives the range of more.
_MOST_LISTED = 8


@dataclass(frozen=True)
class Sensor:
    """The way from a source's values to a solver's, and back.

    Attributes:
        dtype: The type to compute in.
        white: The value of white in an sRGB image that is to be made linear.
        saturation: The level from which pixels are masked.
        shift: What is added to each channel so that its noise is nearly Poisson.
        background: The solver's `background`, after the shift. It broadcasts against the arranged pixels.
    """

    dtype: torch.dtype
    white: float | None = None
    saturation: float | None = None
    shift: Tensor | None = None
    background: Any = None

    @staticmethod
    def of(
        options: SensorOptions, arranged: Arrangement, dtype: torch.dtype, psf: Form | None = None
    ) -> "Sensor":
        """The sensor that the options describe, with what they leave open measured on the pixels.

        With a PSF, a constant fill is kept out of those measurements.
        """
        level, sensor = options.background, Sensor(dtype, None, options.saturation)
        if not (level is None or isinstance(level, str | float)):
            if options.linear or options.read_noise:
                raise InputError("with linear or read_noise, background must be one level, not an array")
            return replace(sensor, background=arranged.beside("background", level))
        if 0 in arranged.raw.shape:
            return sensor
        if options.linear:
            sensor = replace(sensor, white=max(map(_white, _channel_crops(arranged))))
        if level is None and not options.read_noise:
            return sensor

        def light() -> Iterator[Tensor]:
            return (_without_fill(sensor._light(crop), psf) for crop in _channel_crops(arranged))

        if level == "auto":
            background = torch.tensor([_dark_level(channel) for channel in light()], dtype=torch.float64)
            note(f"Background: {_listed(background)}", "sensor")
        else:
            background = sensor.to_linear(
                torch.full([arranged.channels], float(level or 0), dtype=torch.float64)
            )
            crops = (sensor._light(crop) for crop in _channel_crops(arranged))
            if level and all(readable(one) and not (one > float(background[0])).any() for one in crops):
                warn(f"{option('background', level)} is above the pixels, so no light will be left", "sensor")
        each = [-1] * arranged.has_channels + [1] * (len(arranged.views) + arranged.dims)
        if not options.read_noise:
            return replace(sensor, background=background.reshape(each))
        if options.gain:
            gain = torch.full_like(background, options.gain)
        else:
            gain = torch.tensor([_gain(channel) for channel in light()], dtype=torch.float64)
            note(f"Gain: {_listed(gain)} counts for each photon, measured from the noise", "sensor")
        # Poisson counts plus read noise σ are nearly Poisson counts on a background of σ² / gain.
        pedestal = (options.read_noise**2 / gain).reshape(each)
        return replace(sensor, shift=pedestal - background.reshape(each), background=pedestal)

    def observed(self, raw: Any) -> Any:
        """What the solver is given, with NaN at saturated pixels."""
        return pixelwise(self._light, raw, self.shift, dtype=self.dtype)

    def undone(self, result: Any, arranged: Arrangement, factors: Sequence[int]) -> Any:
        """A solver's result in the source's units."""
        if self.saturation is None and self.white is None:
            return result
        return boxwise(partial(self._undo, result, arranged, factors), result, result.shape, self.dtype)

    def to_linear(self, values: Tensor) -> Tensor:
        """Values with any sRGB curve undone."""
        return values if self.white is None else self.white * srgb.decode(values / self.white)

    def _light(self, stored: Tensor, shift: Tensor | None = None) -> Tensor:
        stored = stored.to(self.dtype)
        light = self.to_linear(stored) if shift is None else self.to_linear(stored) + shift.to(stored)
        return light if self.saturation is None else torch.where(stored >= self.saturation, torch.nan, light)

    def _undo(self, result: Any, arranged: Arrangement, factors: Sequence[int], box: Box) -> Tensor:
        values = as_tensor("result", result[box])
        stored = arranged.under(arranged.raw, box, factors).to(values)
        if self.saturation is not None:
            # A highlight is known to be at least as bright as it was recorded, however little the solver saw.
            recorded = self.to_linear(stored).nan_to_num(posinf=0)
            for sign, level in ((1, self.shift), (-1, self.background)):
                if level is not None:
                    whole = as_tensor("background", level).expand(arranged.raw.shape)
                    recorded = recorded + sign * arranged.under(whole, box, factors).to(values)
            values = torch.where(stored >= self.saturation, torch.fmax(values, recorded), values)
        return values if self.white is None else self.white * srgb.encode(values / self.white)


def _channel_crops(arranged: Arrangement) -> Iterator[Tensor]:
    """The same window of each channel of the middle image."""
    window = busiest_window(arranged.raw, arranged.dims, _ESTIMATE_PIXELS)
    for channel in range(arranged.channels):
        index = (*arranged.middle(channel), *[0] * len(arranged.views), *window)
        yield as_tensor("y", arranged.raw[index]).detach()


def _without_fill(channel: Tensor, psf: Form | None) -> Tensor:
    if psf is None or psf.spatial_dims == 1:
        return channel
    planes = channel.reshape(1, -1, *channel.shape[-2:])
    filled = find_plateaus(planes, planes.isfinite(), focal_plane(psf.psfs.detach().to(planes))).filled
    return torch.where(filled.view_as(channel), torch.nan, channel)


def _white(pixels: Tensor) -> float:
    """The top of an integer type. Floats are in [0, 1], unless they are a converted picture's."""
    if not pixels.is_floating_point():
        return 1 if pixels.dtype == torch.bool else torch.iinfo(pixels.dtype).max
    peak = pixels.nan_to_num(0, 0, 0).max()
    return 1 if peak <= 2 else 255 if peak <= 510 else 65535


def _listed(values: Tensor) -> str:
    if len(values) > _MOST_LISTED:
        return f"{values.min():.4g} to {values.max():.4g}"
    return ", ".join(f"{value:.4g}" for value in values.tolist())


def _dark_level(pixels: Tensor) -> float:
    """The level of the darkest parts, with the noise averaged out. Too high a level erases faint light."""
    from scipy import ndimage

    channel = pixels.cpu().numpy()
    valid = np.isfinite(channel)
    if not valid.any():
        return 0.0
    total, weight = (ndimage.uniform_filter(one, 9) for one in (np.where(valid, channel, 0), valid * 1.0))
    return float(np.percentile(total[valid] / weight[valid], 10))


def _gain(channel: Tensor) -> float:
    """The slope of the noise's variance against the level."""
    image, mask = channel.nan_to_num(0, 0, 0)[None], channel.isfinite().to(channel.dtype)[None]
    scale = scale_of(image, mask)
    gain = float(fit_model(details(image / scale, mask)).gain * scale)
    if not gain > 0:
        raise InputError(
            "the noise does not grow with the level, so the gain cannot be measured; "
            f"give {option_name('gain')}"
        )
    return gain
