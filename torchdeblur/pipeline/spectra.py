"""1-D data as files hold them: a bare line, a row, a column, or a table with an x, spectra and errors."""

import re
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._utils.conversions import as_tensor
from .._utils.errors import InputError
from .._utils.messages import note, warn
from .sources import Source

# A table of fewer samples than this is a small image or kernel.
_LEAST_SAMPLES = 5
# The steps of x may differ by this fraction and still count as even.
_UNEVEN = 0.1
# This fraction of the steps of x go the same way. Spliced scans repeat a value or step back.
_MOSTLY = 0.9

# What a column holds, by the words of its name. The kinds of noise are those of `noise_maps`.
_KINDS = {
    "other": r"flags?|mask|quality|qual|dq|order|snr|id|(rel|relative) (err|unc)\w*|(err|unc).*%.*",
    "inverse": r"ivar|invvar|inverse variance",
    "variance": r"var|variance",
    "deviation": r"\w*err|errors?|sigma|σ|sd|std|stdd?ev|esd|sem|rms|noise|unc|uncert\w*|dy|^e (?!k?ev)\w+",
}
_X_NAME = (
    r"x|t|wave|wl|wav|wave ?(length|number)s?|lambda|λ|loglam|freq|frequency|energy|time|shift|theta|angle"
    r"|position|distance|velocity|mass|m z|ppm|nm|pixel|index"
)


class Line(NamedTuple):
    """Where 1-D data lie in an array of one or two axes.

    Attributes:
        axis: The axis of the samples.
        step: The signed spacing of x, if there is an x.
        spectra: The lines across the other axis that are to be restored.
        errors: For each of those, if the table gives errors: their column and their kind.
    """

    axis: int
    step: float | None = None
    spectra: tuple[int, ...] = (0,)
    errors: tuple[tuple[int, str], ...] = ()


def find_line(values: Any) -> Line | None:
    """The line in an array, alone or after its x; `None` for an image."""
    shape = tuple(values.shape)
    if len(shape) == 1 or (len(shape) == 2 and min(shape) == 1 < max(shape)):
        return Line(int(np.argmax(shape)))
    if len(shape) != 2 or min(shape) != 2 or max(shape) < _LEAST_SAMPLES:
        return None
    axis = int(np.argmax(shape))
    x = as_tensor("y", values[:, 0] if axis == 0 else values[0]).detach().cpu().double().numpy()
    return Line(axis, _step(x), (1,)) if _is_ordered(x) else None


def line_of(source: Source) -> Line | None:
    """The line in a source. A text file may have more columns than an array, and names for them."""
    if source.image.format != "text" or source.shape[0] < _LEAST_SAMPLES or source.shape[-1] == 1:
        return find_line(source.pixels)
    columns, table = np.asarray(source.image).T, source.image.metadata.get("table")
    names = table.names if table and len(table.names) == len(columns) else [""] * len(columns)
    ordered = [_is_ordered(column) for column in columns]
    # A program that exports a picture numbers its columns, as in V1, V2, V3.
    named = len({re.sub(r"\d+", "", name) for name in names}) > 1
    # A picture of a gradient rises in its first column too, but also in the next ones.
    if not named and (not ordered[0] or (len(columns) > 2 and all(ordered[:3]))):
        return None

    kinds = [
        next((kind for kind, words in _KINDS.items() if _is_called(name, words)), None) for name in names
    ]

    def is_x(n: int) -> bool:
        by_name = _is_called(names[n], _X_NAME)
        if kinds[n]:
            return False
        return (ordered[n] or by_name) if n == 0 else ordered[n] and (by_name or _is_even(columns[n]))

    coordinates = [n for n in range(len(columns)) if is_x(n)][: len(columns) - 1]
    rest = [n for n in range(len(columns)) if n not in coordinates and kinds[n] != "other"]
    spectra = [n for n in rest if not kinds[n]] or rest
    if not spectra:
        raise InputError(f"none of the table's columns holds a spectrum, by their names: {', '.join(names)}")
    errors = [(n, str(kinds[n])) for n in rest if n not in spectra]
    if errors and len(errors) != len(spectra):
        # Errors follow what they belong to. A column that has none is then a sky, a model or the like.
        owners = {
            max((m for m in spectra if m < n), default=spectra[0]): (n, kind) for n, kind in errors[::-1]
        }
        spectra, errors = sorted(owners), sorted(owners.values())
    step = _step(columns[coordinates[-1]]) if coordinates else None
    return Line(0, step, tuple(spectra), tuple(errors))


def note_columns(source: Source, line: Line) -> None:
    """Say which columns of a table are restored, unless all are."""
    count = source.shape[1 - line.axis] if len(source.shape) == 2 else 1
    if len(line.spectra) < count:
        table = source.image.metadata.get("table")
        names = table.names if table and len(table.names) == count else range(1, count + 1)
        listed = ", ".join(str(names[n]) for n in line.spectra[:6]) + (", …" if line.spectra[6:] else "")
        kind = "row" if line.axis else "column"
        note(
            f"The table is a spectrum, in {kind} {listed}; x and any other {kind} are left as they are",
            "axes",
        )


def values_of(table: Tensor, line: Line) -> Tensor:
    """The values of one line, without its x."""
    return table if table.ndim == 1 else table.movedim(line.axis, -1)[-1]


def _is_called(name: str, words: str) -> bool:
    """Whether a name has one of these words. FluxErr, flux_err and "flux err" are the same name."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|([^\w%]|[\d_])+", " ", name).lower().strip()
    return bool(re.search(rf"\b({words})(?!\w)", spaced))


def _steps(x: np.ndarray) -> np.ndarray:
    known = np.flatnonzero(np.isfinite(x))
    return np.diff(x[known]) / np.diff(known)


def _is_ordered(x: np.ndarray) -> bool:
    """Whether values mostly rise, or mostly fall. In a short table, one step may fail to."""
    steps = _steps(x)
    exceptions = len(steps) - max((steps > 0).sum(), (steps < 0).sum())
    return len(steps) >= _LEAST_SAMPLES - 1 and exceptions <= max(1, (1 - _MOSTLY) * len(steps))


def _is_even(x: np.ndarray) -> bool:
    steps = _steps(x)
    return bool(np.ptp(steps) <= _UNEVEN * np.abs(steps).mean())


def _step(x: np.ndarray) -> float | None:
    """The mean of the steps that go the usual way."""
    steps = _steps(x)
    if not steps.any():
        return None
    if not _is_even(x):
        warn(
            "the table's x values are unevenly spaced, and the PSF is applied sample by sample all the same",
            "axes",
        )
    rising, falling = steps[steps > 0], steps[steps < 0]
    return float(max(rising, falling, key=len).mean())
