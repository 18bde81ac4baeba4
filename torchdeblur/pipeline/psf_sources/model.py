"""A PSF that is given by its formula."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import torch

from ... import io
from ... import psf as psfs
from ..._utils.errors import InputError, option
from ..._utils.limits import check_model_size
from ...psf.forms import Form, Plain
from ...psf.models import box_shape, kernel_shape
from ..arrangement import Arrangement, Geometry
from ..options import RunOptions, side
from ..psf_notation import Word, parse_model
from ..sources import Source
from ..spectra import line_of

# Each model's full width at half maximum, over its own measure of width.
_FWHM = {"gaussian": math.sqrt(8 * math.log(2)), "disk": 2, "lorentzian": 2, "airy": 0.8436}
# The second number of these is no width.
_ONE_WIDTH = ("moffat", "motion")


class Model:
    """A PSF by its formula, such as `gaussian:2`."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.name, self.words = parse_model(text)
        self.dims = 3 if len(self.words) == 3 else 2

    def geometry(self, source: Source) -> Geometry:
        """A 2-D model acts on 1-D data as its projection."""
        line = line_of(source) if self.dims == 2 else None
        return Geometry(self.dims if line is None else 1, line=line)

    def build(self, arranged: Arrangement, options: RunOptions) -> Form:
        """The kernel."""
        kernel = self.alone(
            arranged.source.image.spacing, options, arranged.raw.shape[-arranged.geometry.dims :]
        ).psfs
        if arranged.geometry.line is not None:
            # Along whichever axis it is wider, so that a motion blur suits a row and a column.
            kernel = min(kernel.sum(0), kernel.sum(1), key=lambda profile: float(profile.square().sum()))
        return Plain(kernel, arranged.geometry.dims)

    def alone(self, spacing: Mapping[str, io.Step], options: RunOptions, frame: Sequence[int] = ()) -> Form:
        """The kernel, within the limit for any `frame`. Only a width with a unit needs the spacing."""
        widths, others = (self.words[:1], self.words[1:]) if self.name in _ONE_WIDTH else (self.words, [])
        try:
            if any(word.unit for word in others):
                raise InputError("its second number takes no unit")
            numbers = [self._pixels(widths, spacing), *(word.value for word in others)]
            kernel = _kernel(self.name, tuple(numbers), side(options.psf_size), tuple(frame))
            return Plain(kernel.clone(), self.dims)
        except InputError as error:
            raise InputError(f"the PSF {self.text}: {error}") from error

    def _pixels(self, widths: list[Word], spacing: Mapping[str, io.Step]) -> Any:
        """The widths as the model's function takes them. A unit on the last holds for those without one."""
        ratio = _FWHM.get(self.name, 1) if widths[0].key else 1
        found = []
        for axis, word in zip("ZYX"[-self.dims :], widths * self.dims, strict=False):
            unit = word.unit or widths[-1].unit
            pixels = in_pixels(word.value, unit, spacing.get(axis))
            whole = self.name == "box" and (pixels.is_integer() or unit not in ("", "px"))
            found.append(round(pixels) if whole else pixels / ratio)
        if len(widths) == 1 and math.isclose(min(found), max(found), rel_tol=1e-3):
            return found[0]
        if self.name == "motion":
            raise InputError("the pixels are not square, so give its length in pixels")
        return tuple(found)


@lru_cache(4)
def _kernel(name: str, numbers: tuple[Any, ...], size: Any, frame: tuple[int, ...]) -> torch.Tensor:
    """A model's kernel, which a folder of like files then shares."""
    if frame and all(frame):
        widths = numbers[0] if isinstance(numbers[0], tuple) else numbers[:1]
        shape = box_shape(numbers[0]) if name == "box" else kernel_shape(name, widths, len(widths), size)
        check_model_size(shape, frame)
    return getattr(psfs, name)(*numbers, **{} if name == "box" else {"size": size}, dtype=torch.float64)


def in_pixels(value: float, unit: str, pixel: io.Step | None) -> float:
    """A width in pixels, from one in a unit or in none."""
    if unit in ("", "px"):
        return value
    one = io.Step.parse(1, unit)
    if one is None:
        raise InputError(f"{unit} is no unit; use one such as um, nm or arcsec")
    if pixel is None:
        raise InputError(
            f"a width in {unit} needs the pixel size; give {option('voxel_size')} as Z,Y,X, "
            "or a width in pixels"
        )
    if one.quantity != pixel.quantity:
        raise InputError(f"its width is in {unit}, but the pixels are {pixel} wide")
    return value * (one.to(pixel.unit) or 0) / pixel.size
