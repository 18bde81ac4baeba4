"""What the library tells its caller along the way: notes and warnings. This needs no torch."""

import contextlib
import inspect
import logging
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Literal

LOG = logging.getLogger("torchdeblur")

Kind = Literal[
    "input", "planes", "axes", "psf", "sensor", "defects", "noise", "method", "check", "resources", "output"
]
# An index into the batch axes.
Sample = tuple[int, ...]


class DeblurWarning(UserWarning):
    """A result was returned, but it may not be what the caller wanted.

    Examples:
        >>> import torch, warnings, torchdeblur as td
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     _ = td.QML()(torch.ones(64, 64))
        >>> print(caught[0].category.__name__, caught[0].message, sep=": ")
        DeblurWarning: the image is returned unchanged: there is no detail to find a blur from
    """


class Note(str):
    """One thing that a restoration chose, found or warned of. As a string it is a sentence.

    Attributes:
        message: The text, without the sentence's "Warning:" and full stop.
        kind: What it is about: `"axes"`, `"psf"`, `"sensor"`, `"defects"`, `"noise"`, `"method"`, `"check"`,
            `"resources"`, `"output"`, a FITS file's `"planes"`, or anything else in the `"input"`.
        samples: The samples that it concerns, as indices into `Restored.counts`; none if it concerns the run.
        is_warning: Whether it was also issued as a `DeblurWarning`.

    Examples:
        >>> import numpy as np, torchdeblur as td
        >>> y = np.ones((2, 16, 16))
        >>> y[1, 5, 5] = np.nan
        >>> [(one, one.samples) for one in td.restore(y, "disk:2").notes if one.kind == "defects"]
        [('1 of 512 pixels are missing or saturated, and narrow holes are filled in.', ((1,),))]
    """

    message: str
    kind: Kind
    samples: tuple[Sample, ...]
    is_warning: bool

    def __new__(
        cls, message: str, kind: Kind, samples: Iterable[Sample] = (), is_warning: bool = False
    ) -> "Note":
        sentence = f"Warning: {message}" if is_warning else message
        self = super().__new__(cls, sentence.removesuffix(".") + ".")
        self.message, self.kind, self.samples, self.is_warning = message, kind, tuple(samples), is_warning
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Note, (self.message, self.kind, self.samples, self.is_warning)


# The lists that are recording, from the outermost in, each with whether it keeps what it records to itself.
_recorders: ContextVar[tuple[tuple[list[Note], bool], ...]] = ContextVar("recorders", default=())


@contextlib.contextmanager
def recorded_notes(*, quiet: bool = False) -> Iterator[list[Note]]:
    """A list that gains the block's notes and warnings. If `quiet`, they go nowhere else until `emit`ted."""
    notes: list[Note] = []
    token = _recorders.set((*_recorders.get(), (notes, quiet)))
    try:
        yield notes
    finally:
        _recorders.reset(token)


def note(message: str, kind: Kind, samples: Iterable[Sample] = ()) -> None:
    """Say what was chosen or done, to the `torchdeblur` logger at level INFO."""
    emit([Note(message, kind, samples)])


def warn(message: str, kind: Kind = "input", samples: Iterable[Sample] = ()) -> None:
    """Issue a `DeblurWarning` that points at the caller's own line."""
    emit([Note(message, kind, samples, is_warning=True)])


def emit(notes: Iterable[Note]) -> None:
    """Hand notes to whoever records them and, unless that is done quietly, log them or warn of them."""
    for one in notes:
        for recorded, quiet in reversed(_recorders.get()):
            recorded.append(one)
            if quiet:
                break
        else:
            if one.is_warning:
                warnings.warn(one.message, DeblurWarning, stacklevel=_callers_level())
            else:
                LOG.info("%s", one.message)


def _callers_level() -> int:
    """The stack level of the first frame that is neither ours nor torch's."""
    packages = filter(None, (sys.modules.get(name) for name in ("torchdeblur", "torch")))
    skipped = (*(str(Path(str(package.__file__)).parent) for package in packages), contextlib.__file__)
    level, frame = 0, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(skipped):
        level, frame = level + 1, frame.f_back
    return level
