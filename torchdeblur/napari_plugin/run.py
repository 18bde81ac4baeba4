"""One call of `td.restore` on a thread of its own, which can be followed and cancelled. This needs no Qt."""

import threading
import traceback
from collections.abc import Mapping
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .. import io
from .._utils.errors import InputError, error_line, is_bad_input
from .._utils.messages import recorded_notes
from ..io.lazy import Box
from ..pipeline.options import RunOptions
from .triton_loading import isolate_triton

if TYPE_CHECKING:
    from ..pipeline.result import Restored

# However far the view is zoomed in, a preview has this many rows and columns to measure the noise on.
_LEAST_SIDE = 64


def failure(error: Exception) -> str:
    """What to tell the user: one line for bad input, and the traceback for a bug."""
    if is_bad_input(error):
        return f"Error: {error_line(error)}"
    return "".join(traceback.format_exception(error))


class Run(threading.Thread):
    """Restores an image, or for a preview the part of it round `view`.

    Attributes:
        progress: The last stage, step and total that `td.progress` reported.
        lines: The notes and warnings so far, and at the end how the run ended.
        done: The result; `None` after an error or a cancellation.
        origin: The centre of the result's first pixel, in the image's pixels.
        step: The size of the result's pixels, in the image's.
    """

    def __init__(
        self, image: io.Image, psf: Any, keywords: Mapping[str, Any], view: Box | None = None
    ) -> None:
        super().__init__(name="torchdeblur")
        self.image, self.psf, self.keywords, self.view = image, psf, dict(keywords), view
        self.progress: tuple[str, int, int | None] = ("Preparing", 0, None)
        self.lines: list[str] = []
        self.done: Restored | None = None
        self.origin: list[float] = []
        self.step: list[float] = []
        self.cancelled = threading.Event()

    def run(self) -> None:
        with recorded_notes(quiet=True) as notes:
            self.lines = cast(list[str], notes)
            try:
                isolate_triton()
                self.done = self._restore()
                self.lines.append(f"Done: {self.done.method}, iterations: {self.done.iterations}.")
            except CancelledError:
                self.lines.append("Cancelled.")
            except Exception as error:
                self.lines.append(failure(error))

    def _follow(self, stage: str, done: int, total: int | None) -> None:
        # Python waits for this thread when the program ends, so that cancels it too.
        if self.cancelled.is_set() or not threading.main_thread().is_alive():
            raise CancelledError
        self.progress = stage, done, total

    def _restore(self) -> "Restored":
        from ..core.progress import progress
        from ..pipeline.noise_maps import with_noise_maps
        from ..pipeline.restoration import restore
        from ..pipeline.sources import open_source

        options = RunOptions.of(self.keywords)
        source = open_source(self.image, options)
        image, box = source.image, tuple(slice(0, length) for length in source.shape)
        if self.view is not None:
            box = self._previewed(image, self.view, options)
            read = with_noise_maps(options, source)
            for name in self.keywords.keys() & {"mask", "variance"}:
                self.keywords[name] = _part_of_map(name, getattr(read, name), image, box)
            image = image.with_data(image.data[box])
        with progress(self._follow):
            done = restore(image, self.psf, **{"device": "auto", **self.keywords})
        self._follow(*self.progress)

        for axis, span, before, after in zip(image.axes, box, image.shape, done.image.shape, strict=True):
            factor = 1 if before == after else options.oversample
            old, new = image.spacing.get(axis), done.image.spacing.get(axis)
            self.step.append(new.size / old.size if old and new else 1 / factor)
            # The fine pixels together cover the coarse one, so the first lies before its centre.
            self.origin.append(span.start - self.step[-1] * (factor - 1) / 2)
        return done

    def _previewed(self, image: io.Image, view: Box, options: RunOptions) -> Box:
        """The part in view, with all its channels, and all its planes if the blur may reach across them."""
        from ..pipeline.psf_sources import parse_psf
        from ..pipeline.sources import depth_axis

        flat = {getattr(one, "dims", None) for one in parse_psf(self.psf, options)} == {2}
        depth = None if flat and "Z" not in image.axes else depth_axis(image.axes)
        box = []
        for index, (axis, length) in enumerate(zip(image.axes, image.shape, strict=True)):
            span = slice(0, length) if axis in "CS" or index == depth else view[index]
            side = min(length, max(span.stop - span.start, _LEAST_SIDE if axis in "YX" else 1))
            start = min(max(0, (span.start + span.stop - side) // 2), length - side)
            box.append(slice(start, start + side))
        return tuple(box)


def _part_of_map(name: str, values: Any, image: io.Image, box: Box) -> np.ndarray:
    """A box of a mask or a variance, which may lack the image's first axes or its colours."""
    shape = values.shape
    if "S" in image.axes and shape == image.shape[-1 - len(shape) : -1]:
        values = values[..., None]
    try:
        return np.broadcast_to(values, image.shape)[box]
    except ValueError:
        raise InputError(f"{name} has shape {shape}, but the image has {image.shape}") from None
