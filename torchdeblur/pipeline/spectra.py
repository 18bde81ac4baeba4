"""1-D data as files hold them: a bare line, a row, a column, or a table whose first column is x."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._utils.conversions import as_tensor
from .._utils.messages import warn

# A table of fewer samples than this is a small image or kernel.
_LEAST_SAMPLES = 5
# The steps of x may differ by this fraction and still count as even.
_UNEVEN = 0.1


class Line(NamedTuple):
    """Where 1-D data lie in an array of one or two axes.

    Attributes:
        axis: The axis of the samples.
        step: The signed spacing of x, if the first line across the other axis holds x.
    """

    axis: int
    step: float | None = None


def find_line(values: Any, *, any_width: bool = False) -> Line | None:
    """The line in an array, or `None` for an image. A table has two columns, or more with `any_width`."""
    shape = tuple(values.shape)
    if len(shape) == 1 or (len(shape) == 2 and min(shape) == 1 < max(shape)):
        return Line(int(np.argmax(shape)))
    if len(shape) != 2:
        return None
    axis = int(np.argmax(shape))
    if shape[axis] < _LEAST_SAMPLES or not (shape[1 - axis] == 2 or (any_width and axis == 0)):
        return None
    steps = np.diff(as_tensor("y", values[:, 0] if axis == 0 else values[0]).detach().cpu().double().numpy())
    if not ((steps > 0).all() or (steps < 0).all()):
        return None
    if np.ptp(steps) > _UNEVEN * np.abs(steps).mean():
        if shape[1 - axis] > 2:
            return None
        warn(
            "the table's x values are unevenly spaced, and the PSF is applied sample by sample all the same",
            "axes",
        )
    return Line(axis, float(steps.mean()))


def values_of(table: Tensor, line: Line) -> Tensor:
    """The values of one line, without its x."""
    return table if table.ndim == 1 else table.movedim(line.axis, -1)[-1]
