"""How the solvers that find one PSF for each image hand it back, or give the input back instead."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..checks import readable, warn
from ..core.driver import Callback
from ..core.entry import Layout
from ..core.result import Result


class Outcome(NamedTuple):
    """A result with one row for each image.

    Attributes:
        image: The estimate, already in the caller's shape and units.
        psf: `(B, h, w)`.
        history: Curves shaped `(iteration, B)`.
        filter: `(B, k, k)`, if there is a restoration kernel.
    """

    image: Tensor
    psf: Tensor
    history: dict[str, Tensor]
    filter: Tensor | None = None

    def result(self, steps: int, layout: Layout) -> Result:
        """The `Result`, whose PSF any solver takes together with the same `y`."""
        axes, batched = layout.axes, len(layout.axes) == 2
        history = {
            name: curve.reshape(len(curve), -1, *[1] * (len(axes) - 1)).expand(len(curve), *axes)
            if axes
            else curve.flatten()
            for name, curve in self.history.items()
        }
        return Result(
            self.image,
            self.psf[:, None] if batched else self.psf[0],
            torch.full(axes, steps, device=self.image.device),
            history,
            None if self.filter is None else self.filter[:, None],
        )


def warn_unchanged(affected: Tensor, reason: str) -> None:
    """Say why the images where `affected` holds come back as they were, if there are any."""
    if readable(affected) and affected.any():
        count = affected.numel()
        which = "the image is" if count == 1 else f"{int(affected.sum())} of {count} images are"
        warn(f"{which} returned unchanged: {reason}")


def all_but_last(callback: Callback | None, steps: int) -> Callback | None:
    """`callback` without its last call, which a solver makes itself once it has the finished image."""
    if not callable(callback):
        return callback  # The driver refuses anything but None.
    return lambda iteration, image: callback(iteration, image) if iteration < steps else None
