"""Score methods on a folder of sharp images, which are blurred for the purpose or come with blurred ones."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import io, metrics, simulate
from .._utils.checks import positive, whole_number
from .._utils.conversions import as_tensor
from .._utils.errors import InputError, error_line, is_bad_input
from .._utils.messages import recorded_notes, warn
from ..blind.qml import QML
from ..core.progress import progress, report
from ..psf.forms import Form
from ..serialization.checkpoint import description, untrained
from . import outputs
from .arrangement import Arrangement
from .choice import named_choice
from .options import RunOptions
from .pairs import matched
from .psf_building import arrange, build_psf
from .psf_sources import PsfSource, parse_psf
from .restoration import deblur
from .sources import open_source

# The picture shows this many images, each cut to this side.
_SHOWN, _SHOWN_SIDE = 3, 160
_SSIM_WINDOW = 11


class Score(NamedTuple):
    """One method's means over the images, its least gain in dB over the input, and how often it warned."""

    psnr: float
    gain: float
    worst_gain: float
    ssim: float
    seconds: float
    warnings: int


class Evaluation(NamedTuple):
    """The `scores` by method, the `files` that were used, and the `conditions`. It prints as a table."""

    scores: dict[str, Score]
    files: list[Path]
    conditions: str

    def __str__(self) -> str:
        width = max(map(len, self.scores))
        lines = [f"{'':{width}}  PSNR, dB    Gain   Worst    SSIM  Seconds  Warnings"]
        for name, (psnr, gain, worst, ssim, seconds, warned) in self.scores.items():
            lines.append(
                f"{name:{width}}  {psnr:8.2f}  {gain:+6.2f}  {worst:+6.2f}  {ssim:6.3f}  {seconds:7.2f} "
                f"{warned:8}"
            )
        return "\n".join([self.conditions, *lines])


class _Case(NamedTuple):
    path: Path
    truth: Tensor
    observed: Tensor
    psf: Form | None
    colour: bool


def evaluate(
    methods: Any,
    data: str | os.PathLike[str],
    *,
    blurred: str | os.PathLike[str] | None = None,
    psf: Any = None,
    sigma: float | None = None,
    photons: float | None = None,
    pattern: str = "*",
    limit: int = 24,
    family: str | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    device: Any = None,
) -> Evaluation:
    """Blur sharp images, restore them with each method as `td.deblur` would, and score the results.

    The input has a row of its own, and so has the untrained form of each checkpoint. An 8-bit file is rounded
    to 8 bits again after the blur.

    Args:
        methods: One or several of what `method=` takes; `"auto"` is the library's own choice.
        data: A folder of sharp images.
        blurred: A folder of real blurred images with the same names, to use in the place of simulated ones.
            Their exposure and a small shift are matched first. They have no PSF unless `psf` is given.
        psf: Any PSF that `td.restore` takes. By default `"gaussian:1.5"`, or `"lorentzian:0.6"` if all the
            methods are `QML`.
        sigma: Gaussian noise, for images scaled to [0, 1]. By default 0.01, or none for `QML` or with
            `photons`.
        photons: The photon count at an intensity of 1.
        pattern: Use only the files whose names match this.
        limit: Use at most this many, evenly spaced.
        family: The `family` of each `QML`.
        output: A picture to write, of a few images under each method.
        overwrite: Replace it if it exists.
        device: Where the methods run.

    Returns:
        The scores.

    Raises:
        ValueError: A method is unknown, or no image can be used.

    Examples:
        >>> import pywt.data, tempfile, torchdeblur as td
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     td.io.write(f"{folder}/a.png", pywt.data.camera()[100:200, 200:300])
        ...     scores = td.evaluate("boa-learned", folder).scores
        >>> list(scores), scores["boa-learned"].gain > 2
        (['input', 'boa-learned, untrained', 'boa-learned'], True)
    """
    paths, picture = _files(Path(data), pattern, limit), None if output is None else Path(output)
    read = [*io.list_images(data, recursive=True), Path(psf) if isinstance(psf, str | os.PathLike) else None]
    if blurred is not None:
        if sigma is not None or photons is not None:
            raise InputError("real blurred images get no more noise; leave out sigma and photons")
        read += _files(Path(blurred), "*", sys.maxsize)
    outputs.check_outputs([picture], read, overwrite)
    outputs.check_figure(picture)
    rows = dict(_rows(methods if isinstance(methods, list | tuple) else [methods], family))
    scattering = all(isinstance(solver, QML) for solver in rows.values())
    psf = ("lorentzian:0.6" if scattering else "gaussian:1.5") if psf is None and blurred is None else psf
    sigma = (
        0.01 * (photons is None and not scattering and blurred is None)
        if sigma is None
        else positive("sigma", sigma, or_zero=True)
    )

    measured: dict[str, list[list[float]]] = {name: [] for name in ("input", *rows)}
    shown: list[dict[str, np.ndarray]] = []
    used = []
    make = (
        partial(_simulated, sigma=sigma, photons=photons)
        if blurred is None
        else partial(_paired, Path(data), Path(blurred))
    )
    for case in _cases(paths, parse_psf(psf, RunOptions()), make):
        runs = {"input": (case.observed, 0.0, False)}
        runs |= {name: _restored(case, solver, device) for name, solver in rows.items()}
        for name, (image, seconds, warned) in runs.items():
            measured[name].append([*_quality(image, case), seconds, warned])
        if len(shown) < _SHOWN:
            panels = {name: _panel(run[0], case) for name, run in runs.items()}
            shown.append({"truth": _panel(case.truth, case)} | panels)
        used.append(case.path)
        report("images", len(used), len(paths))

    before, scores = np.array(measured["input"])[:, 0], {}
    for name, values in measured.items():
        psnr, ssim, seconds, warned = np.array(values).T
        gain = psnr - before
        means = map(float, (psnr.mean(), gain.mean(), gain.min(), ssim.mean(), np.mean(seconds)))
        scores[name] = Score._make([*means, int(np.sum(warned))])
    kinds = [f"{photons:g} photons"] if photons else []
    noise = " and ".join(kinds + [f"noise of {sigma:g}"] * (sigma > 0)) or "no added noise"
    blur = psf if isinstance(psf, str | os.PathLike) else "the given PSF"
    conditions = f"{len(used)} {'image' if len(used) == 1 else 'images'} under {blur}, with {noise}"
    if blurred is not None:
        conditions = f"{len(used)} real {'pair' if len(used) == 1 else 'pairs'}, from {blurred}"
    if picture is not None:
        from ..report.gallery import gallery

        notes = {name: f"{score.psnr:.2f} dB" for name, score in scores.items()}
        outputs.save_figure(picture, gallery(shown, notes, conditions), overwrite)
    return Evaluation(scores, used, conditions)


def _files(folder: Path, pattern: str, limit: int) -> list[Path]:
    if not folder.is_dir():
        raise FileNotFoundError(f"there is no folder {folder}")
    paths = [path for path in io.list_images(folder, recursive=True) if path.match(pattern)]
    if not paths:
        named = "" if pattern == "*" else f" named {pattern}"
        raise InputError(f"the folder {folder} holds no images{named}")
    count = min(whole_number("limit", limit), len(paths))
    return [paths[index * len(paths) // count] for index in range(count)]


def _rows(methods: Sequence[Any], family: str | None) -> Iterator[tuple[str, Any]]:
    """Each method's name and solver, after its untrained form if it has learned anything."""
    if not methods:
        raise InputError("name at least one method")
    seen, kinds = {"input", "truth"}, []
    for method in methods:
        if isinstance(method, str) and method == "auto":
            yield method, None
            continue
        choice = named_choice(method, RunOptions())
        if family and isinstance(choice.solver, QML) and choice.solver is not method:
            choice = named_choice(method, RunOptions(settings={"family": family}))
        name, solver = choice.method, choice.solver
        while name in seen:
            name += "′"
        seen.add(name)
        if isinstance(solver, QML) and (solver.sparsifier.size or list(solver.parameters())):
            yield "qml, untrained", QML(family=solver.family)
        elif solver is not method and list(solver.parameters()) and description(solver) not in kinds:
            kinds.append(description(solver))
            yield f"{name}, untrained", untrained(solver)
        yield name, solver


def _read(path: Path, psfs: Sequence[PsfSource]) -> tuple[Tensor, Tensor, Arrangement]:
    """A file in [0, 1], the same as it is stored, and its arrangement."""
    arranged = arrange(open_source(path, RunOptions()), psfs)
    raw = as_tensor("y", arranged.raw[...])
    values = raw.float().nan_to_num(0, 0, 0)
    if values.amin() == values.amax():
        raise InputError("it is blank")
    return values / (255 if raw.dtype == torch.uint8 else values.abs().max()), raw, arranged


def _simulated(
    path: Path, psfs: Sequence[PsfSource], seed: int, sigma: float, photons: float | None
) -> _Case:
    scene, raw, arranged = _read(path, psfs)
    form = build_psf(psfs, arranged, RunOptions())
    observed, generator = simulate.blur(scene, form), torch.Generator().manual_seed(seed)
    if photons is not None:
        observed = simulate.poisson_noise(observed, photons=photons, seed=generator)
    observed = simulate.gaussian_noise(observed, sigma=sigma, seed=generator)
    if raw.dtype == torch.uint8:
        observed = (255 * observed).round().clamp(0, 255) / 255
    return _Case(path, simulate.visible(scene, form), observed, form, arranged.leading == "S")


def _paired(sharp: Path, blurred: Path, path: Path, psfs: Sequence[PsfSource], seed: int) -> _Case:
    scene, _, arranged = _read(path, psfs)
    form = build_psf(psfs, arranged, RunOptions())
    kernel = None if form is None else form.psfs.reshape(-1, *form.kernel).mean(0).float()
    observed, truth = matched(_read(blurred / path.relative_to(sharp), psfs)[0], scene, arranged.dims, kernel)
    return _Case(path, truth, observed, form, arranged.leading == "S")


def _cases(paths: Sequence[Path], psfs: Sequence[PsfSource], make: Callable[..., _Case]) -> Iterator[_Case]:
    """The files that can be used. A warning names each of the others."""
    faults = []
    for seed, path in enumerate(paths):
        try:
            case = make(path, psfs, seed)
        except Exception as error:
            if not is_bad_input(error):
                raise
            faults.append(f"{path.name} ({error_line(error)})")
        else:
            yield case
    if len(faults) == len(paths):
        raise InputError(f"no image can be used: {'; '.join(faults[:3])}")
    if faults:
        warn(f"left out {len(faults)} of {len(paths)} images: {'; '.join(faults)}")


@torch.no_grad()
def _restored(case: _Case, solver: Any, device: Any) -> tuple[Tensor, float, bool]:
    """The result, its time, and whether it came with a warning."""
    psf = None if getattr(solver, "psf_use", None) == "never" else case.psf
    start = time.perf_counter()
    with recorded_notes(quiet=True) as notes, progress(None):
        image = deblur(case.observed, psf, method=solver, device=device)
    return image, time.perf_counter() - start, any(one.is_warning for one in notes)


def _quality(image: Tensor, case: _Case) -> tuple[float, float]:
    psnr = metrics.psnr(image.flatten(), case.truth.flatten(), spatial_dims=1)
    fits = image.ndim >= 2 and min(image.shape[-2:]) >= _SSIM_WINDOW
    return float(psnr), float(metrics.ssim(image, case.truth).mean()) if fits else np.nan


def _panel(image: Tensor, case: _Case) -> np.ndarray:
    """The middle of an image's middle plane, in colour if it is a picture."""
    image, colour = torch.atleast_2d(image), case.colour and len(image) == 3
    while image.ndim > 2 + colour:
        image = image[len(image) // 2]
    top, left = (max(0, length - _SHOWN_SIDE) // 2 for length in image.shape[-2:])
    image = image[..., top : top + _SHOWN_SIDE, left : left + _SHOWN_SIDE]
    return (image.movedim(0, -1) if colour else image).clamp(0, 1).numpy()
