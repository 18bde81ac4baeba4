"""A microscope's PSF: from the numbers that are given or that the file states, sized to the stack."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ... import io
from ... import psf as psfs
from ..._utils.errors import InputError, option, option_name
from ..._utils.limits import check_model_size
from ..._utils.messages import note, recorded_notes, warn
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
    "twophoton": psfs.multiphoton,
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
# A widefield PSF is cut to this many voxels, and to this side. A side that followed the frame would hold more
# or less of the cone of light, and the result's flux would depend on the crop.
_MOST_VOXELS, _SIDE = 2**23, 129
# The fraction of its light that a confocal or light-sheet PSF may lose along each axis, to be smaller.
_TRIMMED = 0.01
# The PSFs that stand for a range of depths.
_DEPTHS = 4
# An excitation beyond the emission and beyond this many nanometres takes two photons.
_INFRARED = 680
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
        each, point = self._each_channel(arranged), torch.ones([1] * arranged.dims, dtype=torch.float64)
        forms = [self._form(one, voxel, frame, options) if one else Plain(point, point.ndim) for one in each]
        index = next((one["index"] for one in each if one), None)
        if index and arranged.dims == 3 and not options.sample_index:
            note(
                f"The sample's refractive index is taken to be the immersion's, {index:.4g}; if it is not, "
                f"give {option_name('sample_index')} and {option_name('depth')}",
                "psf",
            )
        if len(forms) > 1 and any(form.varies for form in forms):
            raise InputError(
                "a range of depths needs one PSF for all channels; give one depth, or one emission"
            )
        return forms[0] if len(forms) == 1 else Plain(stacked([form.psfs for form in forms]), arranged.dims)

    def alone(self, spacing: Mapping[str, io.Step], options: RunOptions) -> Form:
        """The model at its default size, for no image in particular."""
        (optics,) = self._complete([self._channel_model({}, "", "")], [""])
        return self._form(optics, self._voxel(spacing, None), None, options)

    def spelled_out(self, arranged: Arrangement) -> str:
        """The model of each channel with all its numbers, as `psf` takes it, for an output to record."""
        with recorded_notes(quiet=True):
            return " ".join(
                _spelled(_kind(one), one) if one else "none" for one in self._each_channel(arranged)
            )

    def fitted(self, beads: Form, arranged: Arrangement, options: RunOptions) -> Form:
        """The model with the aberrations of each channel's measured PSF, sized to the beads' stack."""
        if beads.spatial_dims != 3 or beads.varies or len(options.depth or ()) > 1:
            raise InputError("--fit needs a stack of beads at one depth, and takes no --grid")
        frame = tuple(arranged.raw.shape[-3:])
        voxel, kernels = self._voxel(arranged.source.image.spacing, frame), []
        measured, each = beads.psfs.reshape(-1, *beads.kernel), self._each_channel(arranged)
        for bead, optics in zip(measured, each * len(measured), strict=False):
            if not optics:
                kernels.append(bead)
                continue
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
        """The complete optics of each channel, or none for transmitted light; once if all are the same."""
        image, count = arranged.source.image, arranged.channels
        stated, modes = (image.metadata.get(key, ()) for key in ("optics", "modes"))
        stated, modes = (
            stated if len(stated) == count else [{}] * count,
            modes if len(modes) == count else [""] * count,
        )
        names = image.channels if len(image.channels) == count else [str(n + 1) for n in range(count)]
        places = [f" for channel {name}" if count > 1 else "" for name in names]
        chosen = range(count) if self.channel is None else [min(self.channel, count - 1)]
        # Where all channels are of transmitted light, the model is meant for them.
        lit = [n for n in chosen if modes[n] != "transmitted" or set(modes) == {"transmitted"}]
        models = [self._channel_model(stated[n], modes[n], places[n]) for n in lit]
        found = dict(zip(lit, self._complete(models, [places[n] for n in lit]), strict=True))
        for n in set(chosen) - set(lit):
            note(f"Channel {names[n]} is of transmitted light, so it is not sharpened", "psf")
        each = [found.get(n, {}) for n in chosen]
        return each[:1] if all(one == each[0] for one in each) else each

    def _channel_model(
        self, stated: Mapping[str, float], mode: str, where: str
    ) -> tuple[str, dict[str, float]]:
        """The model that suits how a channel was recorded, and those of its numbers that are known."""
        name, known = self.name, {**stated, **self.given}
        # A widefield PSF would take away a haze that these stacks do not have.
        if name == "widefield" and mode in ("confocal", "deconvolved", "twophoton", "lightsheet"):
            name = "confocal" if mode == "deconvolved" else mode
        infrared = known.get("excitation", 0) > max(_INFRARED, known.get("emission", math.inf))
        if name == "confocal" and (mode == "twophoton" or infrared):
            name, mode = "twophoton", "twophoton"
        keys, assumed = MICROSCOPES[name], {}
        if mode == "deconvolved":
            warn(
                "the file says that it was deconvolved already; its raw data would give a truer result", "psf"
            )
        if name != self.name:
            self._tell_of_change(name, mode, where)
            if name == "confocal" and "emission" in known:
                usual = {"pinhole": 1.0, "excitation": known["emission"]}
                assumed = {key: value for key, value in usual.items() if key not in known}
        taken = {key: stated[key] for key in keys if key in stated and key not in self.given}
        for origin, numbers in (("From the file", taken), ("Assumed", assumed)):
            phrases = [f"{_NUMBERS[key].phrase} {n:.4g} {_NUMBERS[key].unit}" for key, n in numbers.items()]
            if phrases:
                note(f"{origin}{where}: {', '.join(map(str.strip, phrases))}", "psf")
        return name, {key: value for key, value in (assumed | known).items() if key in keys}

    def _tell_of_change(self, name: str, mode: str, where: str) -> None:
        warn(
            f"the data are {mode}, so the {name} model is used in place of {self.name}; "
            "a PSF file from `torchdeblur psf make` is used as it is",
            "psf",
        )

    def _complete(
        self, models: Sequence[tuple[str, dict[str, float]]], places: Sequence[str]
    ) -> list[dict[str, float]]:
        """The numbers of each model. If any is missing, the advice leaves the other channels their own."""
        missing = [[key for key in MICROSCOPES[name] if key not in known] for name, known in models]
        if not any(missing):
            return [known for _, known in models]
        examples = [
            option("psf", _spelled(name, self.given | {key: _NUMBERS[key].example for key in keys}))
            for (name, _), keys in zip(models, missing, strict=True)
        ]
        keys, where = next(pair for pair in zip(missing, places, strict=True) if pair[0])
        advice = examples[0] + (", once for each channel if they differ" if where else "")
        if len(set(examples)) > 1:
            advice = f"{', then '.join(examples)}: one for each channel, in order"
        raise InputError(
            f"the PSF {self.text} needs the {' and '.join(_NUMBERS[key].phrase for key in keys)}{where}, "
            f"which no file states; give it as in {advice}"
        )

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
            kernels = _FUNCTIONS[_kind(optics)](
                voxel_size=voxel, size=size, **arguments, **more, dtype=torch.float64
            )
        except InputError as error:
            raise InputError(f"the PSF {self.text}: {error}") from error
        if last < first:
            # In an even size a flip moves the focus off index size // 2, so an empty plane comes first.
            shift = 1 - kernels.shape[-3] % 2
            kernels = functional.pad(kernels.flip(-3), (0, 0, 0, 0, shift, -shift))
        if kernels.ndim > 3:
            return psfs.Grid(kernels)
        if frame and not options.psf_size and _kind(optics) != "widefield":
            kernels = _trimmed(kernels)
        return Plain(kernels[0], 2) if flat else Plain(kernels, 3)

    def _size(self, arguments: Mapping[str, Any], voxel: list[float], frame: Sequence[int]) -> list[int]:
        """Light from any plane of a widefield stack reaches every other, so that PSF is twice as deep."""
        planes = frame[0] if len(frame) == 3 else 1
        deep = planes > 1 and not arguments.keys() & {"pinhole", "thickness", "photons"}
        depth, *sides = microscope(voxel, **arguments).shape(voxel, (planes - 1) * voxel[0] if deep else None)
        depth = min(depth, 2 * planes - 1)
        sides = [min(cone, _SIDE if deep else length) for cone, length in zip(sides, frame[-2:], strict=True)]
        return [(length - 1) | 1 for length in (min(depth, _MOST_VOXELS // math.prod(sides)), *sides)]


def _kind(optics: Mapping[str, float]) -> str:
    """The model that takes these numbers."""
    return next(name for name, keys in MICROSCOPES.items() if set(keys) == set(optics))


def _spelled(name: str, numbers: Mapping[str, float]) -> str:
    words = ",".join(f"{key}={numbers[key]:.4g}" for key in MICROSCOPES[name] if key in numbers)
    return f"{name}:{words}" if words else name


def _arguments(optics: Mapping[str, float], options: RunOptions, depth: float) -> dict[str, Any]:
    """The keywords of the model's function, with lengths in micrometres."""
    numbers = {
        _NUMBERS[key].argument: value / (1000 if _NUMBERS[key].unit == "nm" else 1)
        for key, value in optics.items()
    }
    if "wavelength" not in numbers:
        numbers |= {"photons": 2, "wavelength": numbers.pop("excitation")}
    return numbers | {"sample_index": options.sample_index, "depth": depth, "vectorial": options.vectorial}


def _trimmed(kernel: Tensor) -> Tensor:
    kept = resized(kernel.numpy(), [2 * radius + 1 for radius in radii(kernel.numpy(), _TRIMMED)])
    return torch.from_numpy(kept / kept.sum())
