"""Whether a batch's output is finished: each records a digest of the input and settings that it came from."""

import hashlib
import os
from dataclasses import fields
from pathlib import Path
from typing import Any

from torch import nn

from .._utils.conversions import as_tensor
from .._utils.errors import option
from ..io.files import recorded_settings
from ..psf.forms import Form
from ..tiling.store import fingerprint, solver_fingerprint
from .options import FIELDS, ResourceOptions, RunOptions
from .psf_sources import Kernels, PsfFile, PsfSource

# These say where and how a run is done, and have no bearing on what it writes.
_INCIDENTAL = {"output", "overwrite", *(one.name for one in fields(ResourceOptions))}
# These name more outputs. Of any other file, the contents count.
_FURTHER_OUTPUTS = ("report", "save_psf", "errors")
# The digits that are kept, so that the line fits one card of a FITS header.
_DIGITS = 32


def settings_digest(psfs: list[PsfSource], options: RunOptions) -> str:
    """A digest of all that decides the outputs of a batch, but for the inputs."""
    values = {name: getattr(options, name) for name in FIELDS if name not in _INCIDENTAL}
    further = [Path(str(values.pop(name))).name for name in _FURTHER_OUTPUTS]
    kernels = [
        one.form if isinstance(one, Kernels) else one.image.data if isinstance(one, PsfFile) else one.text
        for one in psfs
    ]
    named = sorted({**values, **options.settings}.items())
    return fingerprint([*further, *map(_digest, kernels), *((name, _digest(value)) for name, value in named)])


def receipt_for(source: Path, settings: str) -> str:
    """The receipt of one input's output."""
    if not source.exists():
        raise FileNotFoundError(f"cannot read {source}: there is no such file")
    return fingerprint([settings, _digest(source)])[:_DIGITS]


def is_finished(options: RunOptions, receipt: str) -> bool:
    """Whether the result exists with this receipt, and the further outputs were written after it.

    Raises:
        FileExistsError: The result exists, and has another receipt or none.
    """
    result, *further = options.written
    if receipt not in recorded_settings(result):
        raise FileExistsError(
            f"{result} exists, and does not record that it came from this input and these settings; "
            f"use {option('overwrite', True)} to replace it"
        )
    return all(path.exists() and path.stat().st_mtime_ns >= result.stat().st_mtime_ns for path in further)


def _digest(value: Any) -> Any:
    if isinstance(value, str | os.PathLike) and os.path.isfile(value):
        with open(value, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    if isinstance(value, Path) and value.is_dir():
        return [
            (str(one.relative_to(value)), _digest(one)) for one in sorted(value.rglob("*")) if one.is_file()
        ]
    if isinstance(value, nn.Module):
        return solver_fingerprint(value)
    if isinstance(value, Form):
        return fingerprint([type(value).__name__, value.arguments, value.psfs])
    return fingerprint([as_tensor("an option", value)]) if hasattr(value, "shape") else value
