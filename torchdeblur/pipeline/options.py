"""The keywords of `restore`, which are the command's options."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from .._utils.checks import flag, one_of, positive, whole_number
from .._utils.errors import InputError
from .psf_notation import parse_words

Noise = Literal["auto", "poisson", "gaussian"]
PathLike = str | os.PathLike[str]

# The options and settings that decide the result, and so are recorded in it.
_RECORDED = (
    "psf_oversampling psf_raw psf_size psf_grid sample_index depth vectorial noise sigma boundary "
    "sparsifier family background read_noise gain saturation linear"
)


class Target(NamedTuple):
    """A target PSF's widths, which are none for the automatic one, and their unit."""

    widths: tuple[float, ...] = ()
    unit: str = ""

    @staticmethod
    def of(value: Any) -> "Target":
        """From numbers, `"auto"`, or a text such as `"0.5arcsec"`."""
        if not isinstance(value, str):
            return Target(tuple(positive("target_fwhm", one) for one in np.ravel(value).tolist()))
        words = parse_words(value)
        if value != "auto" and (not words or any(word.key for word in words)):
            raise InputError(
                f'target_fwhm must be a width, such as 2.5 or "0.5arcsec", or "auto"; got {value!r}'
            )
        return Target(
            tuple(positive("target_fwhm", word.value) for word in words), words[-1].unit if words else ""
        )


@dataclass(frozen=True)
class Options:
    """What a caller has said, checked; `restore` describes each. `settings` are the solver's."""

    output: Path | None = None
    overwrite: bool = False
    dtype: Any = None
    report: Path | None = None
    save_psf: Path | None = None
    axes: str | None = None
    part: int | str | None = None
    voxel_size: tuple[float, ...] | None = None

    psf_size: tuple[int, ...] | None = None
    psf_grid: tuple[int, ...] | None = None
    psf_axes: str | None = None
    psf_part: int | str | None = None
    psf_oversampling: tuple[float, ...] | None = None
    psf_raw: bool = False
    sample_index: float | None = None
    depth: tuple[float, ...] | None = None
    vectorial: bool = False

    method: Any = None
    iterations: Any = "auto"
    noise: Noise = "auto"
    measurement: bool = False
    inspect: bool = True
    sigma: Any = None
    variance: Any = None
    mask: Any = None
    start: Any = None

    target_fwhm: Target | None = None
    oversample: int = 1
    errors: bool | Path = False
    error_draws: int = 100

    background: Any = None
    read_noise: float | None = None
    gain: float | None = None
    saturation: float | None = None
    linear: bool | None = None
    keep_nan: bool = False

    device: Any = None
    batch_size: int | None = None
    max_memory: int | str | None = None
    tile: tuple[int, ...] | None = None
    workers: int | None = None
    scheduler: str | None = None

    settings: Mapping[str, Any] = field(default_factory=dict)

    @staticmethod
    def names() -> list[str]:
        """The keywords that are not a solver's settings."""
        return [one.name for one in fields(Options) if one.name != "settings"]

    @staticmethod
    def of(keywords: Mapping[str, Any]) -> "Options":
        """A caller's keywords. `None` stands for an option's default."""
        names = Options.names()
        own = {name: _checked(name, keywords[name]) for name in names if keywords.get(name) is not None}
        options = Options(
            **own, settings={name: value for name, value in keywords.items() if name not in names}
        )
        if options.gain and not options.read_noise:
            raise InputError("--gain goes with --read-noise")
        if options.psf_raw and options.psf_oversampling:
            raise InputError("--psf-raw and --psf-oversampling cannot go together")
        if options.workers and options.scheduler:
            raise InputError("give --workers to start a cluster, or --scheduler to join one; not both")
        return options

    @property
    def errors_path(self) -> Path | None:
        """The file for the error map."""
        return self.errors if isinstance(self.errors, Path) else None

    @property
    def written(self) -> list[Path]:
        """Every file that a run writes."""
        return [path for path in (self.output, self.report, self.save_psf, self.errors_path) if path]

    @property
    def on_cluster(self) -> bool:
        """Whether Dask workers restore the tiles."""
        return bool(self.workers or self.scheduler)

    def recorded(self) -> dict[str, Any]:
        """The options to record in an output. Arrays are left out, and of a path only the name is kept."""
        values = {name: getattr(self, name, self.settings.get(name)) for name in _RECORDED.split()}
        return {
            name: Path(value).name if isinstance(value, str | Path) else value
            for name, value in values.items()
            if isinstance(value, str | Path | int | float | tuple) and value is not False
        }


def side(sizes: Sequence[int] | None) -> Any:
    """A size option as the library takes it: one side, or a shape."""
    return sizes[0] if sizes and len(sizes) == 1 else sizes


def _checked(name: str, value: Any) -> Any:
    if name in ("output", "report", "save_psf"):
        return Path(value)
    if name in ("overwrite", "psf_raw", "vectorial", "measurement", "inspect", "linear", "keep_nan"):
        return flag(name, value)
    if name in ("psf_size", "psf_grid", "tile"):
        return tuple(whole_number(name, one) for one in np.ravel(value).tolist())
    if name in ("psf_oversampling", "voxel_size"):
        return tuple(positive(name, one) for one in np.ravel(value).tolist())
    if name == "target_fwhm":
        return Target.of(value)
    if name == "errors":
        return Path(value) if isinstance(value, str | os.PathLike) else flag(name, value)
    if name == "error_draws":
        return whole_number(name, value, 10, 10_000)
    if name == "oversample":
        return one_of(name, whole_number(name, value), tuple(range(1, 9)))
    if name == "depth":
        if np.size(value) not in (1, 2):
            raise InputError(
                f"depth takes one distance, or those of the first and last planes; got {value!r}"
            )
        return tuple(positive(name, one, or_zero=True) for one in np.ravel(value).tolist())
    if name in ("read_noise", "gain", "sample_index"):
        return positive(name, value)
    if name == "background" and isinstance(value, str) and value != "auto":
        raise InputError(f'background must be a level, an array or "auto", got {value!r}')
    if name in ("workers", "batch_size"):
        return whole_number(name, value)
    return one_of(name, value, get_args(Noise)) if name == "noise" else value
