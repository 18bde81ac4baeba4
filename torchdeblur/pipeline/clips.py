"""What bursts and videos share: frames from files, stacks and folders, and the solver's settings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .. import io
from .._utils.conversions import as_tensor
from .._utils.errors import InputError, InputTypeError, option_name
from .._utils.limits import check_found_size
from .arrangement import Arrangement, Geometry
from .folders import as_paths, expanded
from .options import FIELDS, FOR_FRAMES, PathLike, RunOptions, side
from .sensor import Sensor
from .sources import open_source, read_lazily, with_implied_options

# The axes of one frame. Whatever other axis a file has counts the frames.
_FRAME_AXES = "CYXS"


def clip_options(keywords: Mapping[str, Any], *more: str) -> tuple[RunOptions, dict[str, Any]]:
    """A caller's options, and the keywords of `MultiFrameBlind` among them."""
    if unknown := set(keywords) & (set(FIELDS) - {*FOR_FRAMES, *more}):
        raise InputTypeError(f"{', '.join(sorted(unknown))} cannot be given with several frames")
    options = RunOptions.of(keywords)
    if options.psf_size and len(options.psf_size) > 2:
        raise InputError(
            f"{option_name('psf_size')} needs a side, or rows,columns; got {len(options.psf_size)} numbers"
        )
    settings = {
        "psf_size": side(options.psf_size),
        "iterations": options.iterations if "iterations" in keywords else None,
        **options.settings,
    }
    if "smoothing" in settings:
        settings["image_weight"] = settings.pop("smoothing")
    return options, {name: value for name, value in settings.items() if value is not None}


class Clip:
    """The frames of some files and folders, in order, each read when it is needed.

    Attributes:
        paths: The files.
        source: The first file, with its calibration.
        first: Its first frame.
        options: The caller's, with what that file implies.
        sensor: The way from the files' values to the solver's.
    """

    def __init__(self, inputs: PathLike | Sequence[PathLike], options: RunOptions) -> None:
        self._reading: dict[str, Any] = {"axes": options.axes, "part": options.part}
        self.paths = expanded(as_paths(inputs))
        self.source = read_lazily(self.paths[0], **self._reading)
        self.first = _frame(self.source, 0)
        check_found_size(options.psf_size or (), [self.first.size(axis) for axis in "YX"])
        self._counts = [self._count(index) for index in range(len(self.paths))]
        if len(self) < 2:
            raise InputError(
                f"at least two frames are needed, but {self.paths[0]} is one, of axes {self.source.axes}; "
                f"use deblur on a single image, or {option_name('axes')} if these axes are wrong"
            )
        self.options = with_implied_options(options, open_source(self.source))
        self.sensor = Sensor.of(self.options, _arranged(self.first), torch.float32)

    def _count(self, index: int) -> int:
        """How many frames a file holds, if they are like the first."""
        path = self.paths[index]
        image = read_lazily(path, **self._reading) if index else self.source
        others = [n for axis, n in zip(image.axes, image.shape, strict=True) if axis not in _FRAME_AXES]
        if "Y" not in image.axes or sum(length > 1 for length in others) > 1:
            raise InputError(
                f"{path} is not a sequence of 2-D frames: it has axes {image.axes} of {image.shape}"
            )
        shape = tuple(n for axis, n in zip(image.axes, image.shape, strict=True) if axis in _FRAME_AXES)
        if shape != self.first.shape:
            raise InputError(
                f"frames must all have the same size, but {self.paths[0]} has {self.first.shape} and "
                f"{path} has {shape}"
            )
        return max(others, default=1)

    def __len__(self) -> int:
        return sum(self._counts)

    def __iter__(self) -> Iterator[io.Image]:
        for path, count in zip(self.paths, self._counts, strict=True):
            image = read_lazily(path, **self._reading)
            for index in range(count):
                yield _frame(image, index)

    def observed(self, frame: io.Image) -> Tensor:
        """A frame as the solver takes it: `(C, H, W)` in float32, without alpha."""
        light = as_tensor("frame", self.sensor.observed(_arranged(frame).raw))
        return light.reshape(-1, *light.shape[-2:])

    def restored(self, frame: io.Image, result: Tensor) -> io.Image:
        """A solver's `(C, H, W)` with the axes, calibration and alpha of the frame that it stands for."""
        arranged = _arranged(frame)
        result = self.sensor.undone(result.cpu().reshape(arranged.raw.shape), arranged, (1, 1))
        return frame.with_data(arranged.restored(result, (1, 1)))


def _arranged(frame: io.Image) -> Arrangement:
    return Arrangement(open_source(frame), Geometry(2))


def _frame(image: io.Image, index: int) -> io.Image:
    each = zip(image.axes, image.shape, strict=True)
    where = tuple(slice(None) if axis in _FRAME_AXES else min(index, length - 1) for axis, length in each)
    frame = image.with_data(image.data[where], "".join(axis for axis in image.axes if axis in _FRAME_AXES))
    if planes := image.metadata.get("fits_planes"):
        frame = replace(
            frame, metadata={**image.metadata, "fits_planes": {k: v[where] for k, v in planes.items()}}
        )
    return frame
