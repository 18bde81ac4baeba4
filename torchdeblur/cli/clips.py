"""What `fuse` and `video` share: frames from files, stacks and folders, and the solver's options."""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import io
from . import files, options, sensor
from .workspace import Workspace

# The axes of one frame. Whatever other axis a file has counts the frames.
_FRAME_AXES = "CYXS"


def add_solver_arguments(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the options that `solver_keywords` and `Clip` read, and return the method's group."""
    options.add_reading(parser)
    group = parser.add_argument_group("method")
    group.add_argument(
        "--psf-size",
        type=options.counts,
        metavar="N",
        help="pixels that cover the largest blur (default: 21)",
    )
    group.add_argument("--scheme", choices=("joint", "fourier"), help="(default: joint)")
    group.add_argument("--iterations", type=options.count_or_auto, metavar="N", help="(default: auto)")
    group.add_argument("--sigma", type=options.positive, help="level of the noise (default: measured)")
    group.add_argument(
        "--smoothing", type=options.positive, metavar="FACTOR", help="above 1 for a smoother result"
    )
    group.add_argument("--no-register", action="store_true", help="the frames are aligned already")
    sensor.add_response(group)
    options.add_device(group)
    # The rest of a sensor's description serves the Poisson solvers.
    parser.set_defaults(background=None, read_noise=None, gain=None, keep_nan=False)
    return group


def solver_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `MultiFrameBlind` that the user has set."""
    size = args.psf_size
    if size and len(size) > 2:
        raise ValueError(f"--psf-size needs a side, or rows,columns; got {len(size)} numbers")
    keywords = {
        "psf_size": options.side(size),
        "scheme": args.scheme,
        "iterations": args.iterations,
        "image_weight": args.smoothing,
        "register": False if args.no_register else None,
    }
    return {name: value for name, value in keywords.items() if value is not None}


class Clip:
    """The frames of some files and folders, in order, each read when it is needed.

    Attributes:
        paths: The files.
        source: The first file, with its calibration.
        first: Its first frame.
        sensor: The way from the files' values to the solver's.
    """

    def __init__(self, inputs: Sequence[Path], args: argparse.Namespace) -> None:
        self._reading = {"axes": args.axes, "part": args.part, "lazy": True}
        self.paths = files.expanded(inputs)
        self.source = io.read(self.paths[0], **self._reading)
        self.first = _frame(self.source, 0)
        self._counts = [self._count(path) for path in self.paths]
        if len(self) < 2:
            raise ValueError(
                f"at least two frames are needed, but {self.paths[0]} is one, of axes {self.source.axes}; "
                "use torchdeblur deblur on a single image, or --axes if these axes are wrong"
            )
        self.sensor = sensor.Sensor.of(args, Workspace(self.first, 2).raw, np.dtype(np.float32))

    def _count(self, path: Path) -> int:
        """How many frames a file holds, if they are like the first."""
        image = self.source if path == self.paths[0] else io.read(path, **self._reading)
        others = [n for axis, n in zip(image.axes, image.shape, strict=True) if axis not in _FRAME_AXES]
        if "Y" not in image.axes or sum(length > 1 for length in others) > 1:
            raise ValueError(
                f"{path} is not a sequence of 2-D frames: it has axes {image.axes} of {image.shape}"
            )
        shape = _frame_shape(image)
        if shape != self.first.shape:
            raise ValueError(
                f"frames must all have the same size, but {self.paths[0]} has {self.first.shape} and "
                f"{path} has {shape}"
            )
        return max(others, default=1)

    def __len__(self) -> int:
        return sum(self._counts)

    def __iter__(self) -> Iterator[io.Image]:
        for path, count in zip(self.paths, self._counts, strict=True):
            image = io.read(path, **self._reading)
            for index in range(count):
                yield _frame(image, index)

    def observed(self, frame: io.Image) -> np.ndarray:
        """A frame as the solver takes it: `(C, H, W)` in float32, without alpha."""
        return self.sensor.view(Workspace(frame, 2).raw)[0]

    def restored(self, frame: io.Image, result: np.ndarray) -> io.Image:
        """A solver's `(C, H, W)` with the axes, calibration and alpha of the frame that it stands for."""
        return Workspace(frame, 2).restore(result[None], self.sensor)


def _frame_shape(image: io.Image) -> tuple[int, ...]:
    return tuple(length for axis, length in zip(image.axes, image.shape, strict=True) if axis in _FRAME_AXES)


def _frame(image: io.Image, index: int) -> io.Image:
    each = zip(image.axes, image.shape, strict=True)
    where = tuple(slice(None) if axis in _FRAME_AXES else min(index, length - 1) for axis, length in each)
    return image.with_data(image.data[where], "".join(axis for axis in image.axes if axis in _FRAME_AXES))
