"""A microscope's PSF: from the numbers that are given or that the file states, sized to the stack."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import io
from ... import psf as psfs
from ..._utils.errors import InputError, option
from ..._utils.limits import check_model_size
from ..._utils.messages import note, warn
from ...psf.forms import Form, Plain
from ...psf.optics import microscope
from ...psf.support import radii, resized
from ..arrangement import Arrangement, Geometry
from ..options import RunOptions, side
from ..psf_notation import MICROSCOPES, Word, parse_model
from ..sources import Source, depth_axis
from .channels import stacked

_FUNCTIONS: dict[str, Any] = {
    "widefield": psfs.widefield,
    "confocal": psfs.confocal,
    "lightsheet": psfs.light_sheet,
}


class _Number(NamedTuple):
    """A number of the notation: the model's argument, its name in a sentence, its unit, and an example."""

    argument: str
    phrase: str
    unit: str
    example: float


_NUMBERS = {
    "na": _Number("na", "NA", "", 1.4),
    "excitation": _Number("excitation", "excitation", "nm", 488),
    "emission": _Number("wavelength", "emission", "nm", 520),
    "index": _Number("refractive_index", "immersion index", "", 1.515),
    "pinhole": _Number("pinhole", "pinhole", "AU", 1),
    "thickness": _Number("thickness", "sheet thickness", "µm", 3),
}
# A widefield PSF is cut to this many voxels: sideways first, but to no less than this side.
_MOST_VOXELS, _LEAST_SIDE = 2**23, 129
# The fraction of its light that a confocal or light-sheet PSF may lose along each axis, to be smaller.
_TRIMMED = 0.01
# The PSFs that stand for a range of depths.
_DEPTHS = 4
# Above this misfit, a fitted model does not describe the beads.
_POOR_FIT = 0.1


class MicroscopeModel:
    """A model such as `widefield:1.4,520,1.515` or `confocal`: for each channel, or for `channel` alone."""

    dims = 3

    def __init__(self, text: str, channel: int | None = None) -> None:
        self.text, self.channel = text, channel
        self.name, words = parse_model(text)
        self.given = {word.key: self._in_own_unit(word) for word in words}

    def geometry(self, source: Source) -> Geometry:
        """A volume; or the focal plane, for an image in which no axis could be a mislabelled depth."""
        image = source.image
        flat = (
            depth_axis(image.axes) is None
            and image.size("T") == 1
            and (image.size("C") == 1 or image.channels)
        )
        return Geometry(2 if flat else 3)

    def build(self, arranged: Arrangement, options: RunOptions) -> Form:
        """A kernel for each channel that differs, or one grid over the depth."""
        frame = tuple(arranged.raw.shape[-arranged.dims :])
        voxel = self._voxel(arranged.source.image.spacing, frame)
        forms = [self._form(optics, voxel, frame, options) for optics in self._each_channel(arranged)]
        if len(forms) > 1 and forms[0].varies:
            raise InputError(
                "a range of depths needs one PSF for all channels; give one depth, or one emission"
            )
        return forms[0] if len(forms) == 1 else Plain(stacked([form.psfs for form in forms]), arranged.dims)

    def alone(self, spacing: Mapping[str, io.Step], options: RunOptions) -> Form:
        """The model at its default size, for no image in particular."""
        return self._form(self._complete({}, ""), self._voxel(spacing, None), None, options)

    def fitted(self, beads: Form, arranged: Arrangement, options: RunOptions) -> Form:
        """The model with the aberrations of each channel's measured PSF, sized to the beads' stack."""
        if beads.spatial_dims != 3 or beads.varies or len(options.depth or ()) > 1:
            raise InputError("--fit needs a stack of beads at one depth, and takes no --grid")
        frame = tuple(arranged.raw.shape[-3:])
        voxel, kernels = self._voxel(arranged.source.image.spacing, frame), []
        measured, each = beads.psfs.reshape(-1, *beads.kernel), self._each_channel(arranged)
        for bead, optics in zip(measured, each * len(measured), strict=False):
            found = psfs.fit_pupil(
                bead, voxel_size=voxel, **_arguments(optics, options, (options.depth or [0])[0])
            )
            note(f"Aberrations, in radians RMS: {found.describe()}", "psf")
            note(
                f"With a σ of {found.blur:.2g} µm for the beads, {found.misfit:.1%} is left unexplained",
                "psf",
            )
            if found.misfit > _POOR_FIT:
                warn("the model fits the beads poorly; check its numbers, or leave out --fit", "psf")
            kernels.append(self._form(optics, voxel, frame, options, zernike=found.zernike).psfs)
        return Plain(stacked(kernels), 3)

    def _in_own_unit(self, word: Word) -> float:
        unit = _NUMBERS[word.key].unit
        if word.unit in ("", unit.lower()):
            # No light has a wavelength under 10 nm, so such a number is in micrometres.
            return word.value * (1000 if unit == "nm" and not word.unit and word.value < 10 else 1)
        one = io.Step.parse(1, word.unit)
        factor = one and unit in ("nm", "µm") and one.to(unit)
        if not factor:
            raise InputError(f"the PSF {self.text}: {word.key} cannot be in {word.unit}")
        return word.value * factor

    def _each_channel(self, arranged: Arrangement) -> list[dict[str, float]]:
        """The complete optics of each channel; only once if all are the same."""
        image, count = arranged.source.image, arranged.channels
        stated = image.metadata.get("optics", ())
        names = image.channels if len(image.channels) == count else [str(n + 1) for n in range(count)]
        each = [
            self._complete(
                stated[n] if len(stated) == count else {}, f" for channel {names[n]}" if count > 1 else ""
            )
            for n in (range(count) if self.channel is None else [min(self.channel, count - 1)])
        ]
        return each[:1] if all(one == each[0] for one in each) else each

    def _complete(self, stated: Mapping[str, float], where: str) -> dict[str, float]:
        keys = MICROSCOPES[self.name]
        taken = {key: stated[key] for key in keys if key in stated and key not in self.given}
        if missing := [key for key in keys if key not in taken and key not in self.given]:
            numbers = self.given | {key: _NUMBERS[key].example for key in missing}
            example = ",".join(f"{key}={value:g}" for key, value in numbers.items())
            wanted = " and ".join(_NUMBERS[key].phrase for key in missing)
            repeat = ", once for each channel if they differ" if where else ""
            raise InputError(
                f"the PSF {self.text} needs the {wanted}{where}, which no file states; "
                f"give it as in {option('psf', f'{self.name}:{example}')}{repeat}"
            )
        if taken:
            phrases = (
                f"{_NUMBERS[key].phrase} {value:.4g} {_NUMBERS[key].unit}" for key, value in taken.items()
            )
            note(f"From the file{where}: {', '.join(phrase.strip() for phrase in phrases)}", "psf")
        return taken | self.given

    def _voxel(self, spacing: Mapping[str, io.Step], frame: Sequence[int] | None) -> list[float]:
        """In micrometres. An axis that the image lacks, or has one sample on, needs no size of its own."""
        lengths = dict(zip("XYZ", (*frame[::-1], 1) if frame else (), strict=False))
        steps = [spacing.get(axis, spacing.get("X") if lengths.get(axis) == 1 else None) for axis in "ZYX"]
        sizes = [step.to("µm") or 0 if step else 0 for step in steps]
        if not all(sizes):
            raise InputError(
                f"the {self.name} model needs the voxel size; "
                f"give {option('voxel_size')} as Z,Y,X in micrometres"
            )
        return sizes

    def _form(
        self,
        optics: Mapping[str, float],
        voxel: list[float],
        frame: Sequence[int] | None,
        options: RunOptions,
        **more: Any,
    ) -> Form:
        depths = options.depth or (0,)
        first, last = depths[0], depths[-1]
        arguments = _arguments(optics, options, max(depths))
        flat = frame is not None and len(frame) == 2
        try:
            size = side(options.psf_size)
            if flat and size:
                size = (1, *np.broadcast_to(size, 3 if np.size(size) == 3 else 2)[-2:].tolist())
            if frame and size:
                check_model_size(
                    np.broadcast_to(size, 3 if np.size(size) == 1 else np.size(size)).tolist(), frame
                )
            size = size or (frame and self._size(arguments, voxel, frame))
            if first != last and not flat:
                centres = (torch.arange(_DEPTHS, dtype=torch.float64) + 0.5) / _DEPTHS
                arguments["depth"] = (first + (last - first) * centres).reshape(-1, 1, 1)
            kernels = _FUNCTIONS[self.name](
                voxel_size=voxel, size=size, **arguments, **more, dtype=torch.float64
            )
        except InputError as error:
            raise InputError(f"the PSF {self.text}: {error}") from error
        kernels = kernels.flip(-3) if last < first else kernels
        if kernels.ndim > 3:
            return psfs.Grid(kernels)
        if frame and not options.psf_size and self.name != "widefield":
            kernels = _trimmed(kernels)
        return Plain(kernels[0], 2) if flat else Plain(kernels, 3)

    def _size(self, arguments: Mapping[str, Any], voxel: list[float], frame: Sequence[int]) -> list[int]:
        """Light from any plane of a widefield stack reaches every other, so that PSF is twice as deep."""
        planes = frame[0] if len(frame) == 3 else 1
        deep = self.name == "widefield" and planes > 1
        depth, *sides = microscope(voxel, **arguments).shape(voxel, (planes - 1) * voxel[0] if deep else None)
        depth = min(depth, 2 * planes - 1)
        most = max(_LEAST_SIDE, math.isqrt(_MOST_VOXELS // depth))
        sides = [min(cone, most, length) for cone, length in zip(sides, frame[-2:], strict=True)]
        return [(length - 1) | 1 for length in (min(depth, _MOST_VOXELS // math.prod(sides)), *sides)]


def _arguments(optics: Mapping[str, float], options: RunOptions, depth: float) -> dict[str, Any]:
    """The keywords of the model's function, with lengths in micrometres."""
    numbers = {
        _NUMBERS[key].argument: value / (1000 if _NUMBERS[key].unit == "nm" else 1)
        for key, value in optics.items()
    }
    return numbers | {"sample_index": options.sample_index, "depth": depth, "vectorial": options.vectorial}


def _trimmed(kernel: Tensor) -> Tensor:
    kept = resized(kernel.numpy(), [2 * radius + 1 for radius in radii(kernel.numpy(), _TRIMMED)])
    return torch.from_numpy(kept / kept.sum())
