"""What the camera did to the light: offset, read noise, saturation and gamma."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils import srgb
from .._utils.checks import as_tensor
from .._utils.errors import InputError
from .._utils.messages import note, warn
from .._utils.tracing import readable
from ..io.lazy import Box
from ..noise import details, fit_model, scale_of
from ..psf.forms import Form
from .arrangement import Arrangement, boxwise
from .crops import representative_crop
from .inspection.plateaus import find_plateaus, focal_plane
from .options import Options

# Enough pixels of each channel to estimate its background and gain.
_ESTIMATE_PIXELS = 2**20


@dataclass(frozen=True)
class Sensor:
    """The way from a source's values to a solver's, and back.

    Attributes:
        dtype: The type to compute in.
        white: The value of white in an sRGB image that is to be made linear.
        saturation: The level from which pixels are masked.
        keep_nan: Whether missing pixels are missing in the result too.
        shift: What is added to each channel so that its noise is nearly Poisson.
        background: The solver's `background`, after the shift. It broadcasts against the arranged pixels.
    """

    dtype: torch.dtype
    white: float | None = None
    saturation: float | None = None
    keep_nan: bool = False
    shift: Tensor | None = None
    background: Any = None

    @staticmethod
    def of(options: Options, arranged: Arrangement, dtype: torch.dtype, psf: Form | None = None) -> "Sensor":
        """The sensor that the options describe, with what they leave open measured on the pixels.

        With a PSF, a constant fill is kept out of those measurements.
        """
        level, sensor = options.background, Sensor(dtype, None, options.saturation, options.keep_nan)
        if not (level is None or isinstance(level, str | numbers.Real)):
            if options.linear or options.read_noise:
                raise InputError("with linear or read_noise, background must be one level, not an array")
            return replace(sensor, background=arranged.beside("background", level))
        if (level is None and not options.read_noise and not options.linear) or 0 in arranged.raw.shape:
            return sensor

        window = representative_crop(arranged.raw, arranged.dims, _ESTIMATE_PIXELS)
        crop = as_tensor(
            "y", arranged.raw[(*arranged.middle(slice(None)), *[0] * len(arranged.views), *window)]
        )
        crop = crop.detach() if arranged.has_channels else crop.detach()[None]
        if options.linear:
            sensor = replace(sensor, white=_white(crop))
        if level is None and not options.read_noise:
            return sensor
        channels = sensor._light(crop)
        if psf is not None and psf.spatial_dims > 1 and (level == "auto" or options.read_noise):
            planes = channels.flatten(0, -3)[None]
            filled = find_plateaus(
                planes, planes.isfinite(), focal_plane(psf.psfs.detach().to(planes))
            ).filled
            channels = torch.where(filled.view_as(channels), torch.nan, channels)
        if level == "auto":
            background = torch.tensor([_dark_level(channel) for channel in channels], dtype=torch.float64)
            note(f"Background: {_show(background)}")
        else:
            background = sensor.to_linear(torch.full([len(channels)], float(level or 0), dtype=torch.float64))
            if (
                level
                and readable(channels)
                and (channels.nan_to_num(-torch.inf) <= float(background[0])).all()
            ):
                warn(f"--background {level:g} is above the pixels, so no light will be left")
        each = [-1] * arranged.has_channels + [1] * (len(arranged.views) + arranged.dims)
        if not options.read_noise:
            return replace(sensor, background=background.reshape(each))
        # Poisson counts plus read noise σ are nearly Poisson counts on a background of σ² / gain.
        gain = torch.tensor([options.gain or _gain(channel) for channel in channels], dtype=torch.float64)
        if not options.gain:
            note(f"Gain: {_show(gain)} counts for each photon, measured from the noise")
        pedestal = (options.read_noise**2 / gain).reshape(each)
        return replace(sensor, shift=pedestal - background.reshape(each), background=pedestal)

    def observed(self, raw: Any) -> Any:
        """What the solver is given, with NaN at saturated pixels."""
        return boxwise(partial(self._read, raw), raw, raw.shape, self.dtype)

    def undone(self, result: Any, arranged: Arrangement, factors: Sequence[int]) -> Any:
        """A solver's result in the source's units."""
        if self.saturation is None and self.white is None and not self.keep_nan:
            return result
        return boxwise(partial(self._undo, result, arranged, factors), result, result.shape, self.dtype)

    def to_linear(self, values: Tensor) -> Tensor:
        """Values with any sRGB curve undone."""
        return values if self.white is None else self.white * srgb.decode(values / self.white)

    def _light(self, stored: Tensor) -> Tensor:
        stored = stored.to(self.dtype)
        light = self.to_linear(stored)
        return light if self.saturation is None else torch.where(stored >= self.saturation, torch.nan, light)

    def _read(self, raw: Any, box: Box) -> Tensor:
        light = self._light(as_tensor("y", raw[box]))
        return light if self.shift is None else light + self.shift.expand(raw.shape)[box].to(light)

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
        if self.white is not None:
            values = self.white * srgb.encode(values / self.white)
        return torch.where(stored.isfinite(), values, torch.nan) if self.keep_nan else values


def _white(pixels: Tensor) -> float:
    """The top of an integer type. Floats are in [0, 1], unless they are a converted picture's."""
    if not pixels.is_floating_point():
        return 1 if pixels.dtype == torch.bool else torch.iinfo(pixels.dtype).max
    peak = pixels.nan_to_num(0, 0, 0).max()
    return 1 if peak <= 2 else 255 if peak <= 510 else 65535


def _show(values: Tensor) -> str:
    return ", ".join(f"{value:.4g}" for value in values.tolist())


def _dark_level(pixels: Tensor) -> float:
    """The level of the darkest parts, with the noise averaged out. Too high a level erases faint light."""
    from scipy import ndimage

    channel = pixels.cpu().numpy()
    valid = np.isfinite(channel)
    if not valid.any():
        return 0.0
    total, share = (
        ndimage.uniform_filter(values, 9) for values in (np.where(valid, channel, 0), valid * 1.0)
    )
    return float(np.percentile(total[valid] / share[valid], 10))


def _gain(channel: Tensor) -> float:
    """The slope of the noise's variance against the level."""
    image, mask = channel.nan_to_num(0, 0, 0)[None], channel.isfinite().to(channel.dtype)[None]
    scale = scale_of(image, mask)
    gain = float(fit_model(details(image / scale, mask)).gain * scale)
    if not gain > 0:
        raise InputError(
            "the noise does not grow with the level, so the gain cannot be measured; give --gain"
        )
    return gain
