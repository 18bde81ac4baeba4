"""Several exposures of one field to one image: registered, and restored as weighted views."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from .. import io
from .._utils.errors import InputError, option, option_name
from .._utils.messages import note, recorded_notes, warn
from ..noise import estimate_sigma
from ..psf import Views, from_points, gaussian
from ..psf.forms import Plain
from ..psf.spots import array_std
from . import outputs, registration
from .clips import Clip
from .converters import Target
from .noise_maps import with_noise_maps
from .options import RunOptions, side
from .psf_building import arrange, build_psf
from .psf_sources import Kernels, PsfSource, Stars, inputs_of, parse_psf
from .restoration import restore_with
from .result import Restored
from .sources import open_source, sky_matrix

# A star field is sky at all but this fraction of its pixels, and has at least this many stars.
_MOST_LIT, _LEAST_STARS = 0.25, 5
# Under a PSF that is a guess, the data cannot say which target is best. It is then this fraction of
# that PSF's width.
_GUESSED_FRACTION = 0.85
# Exposures may be turned or scaled against each other by this many pixels at the corner.
_MOST_TWIST = 0.5


def is_star_field(clip: Clip) -> bool:
    """Whether grey frames show spots on a flat sky. Outside FITS, those must also give a PSF."""
    from scipy import ndimage

    if clip.first.axes != "YX":
        return False
    pixels = np.nan_to_num(np.asarray(clip.first, np.float64))
    smooth = ndimage.gaussian_filter(pixels, 2)
    # That filter leaves a seventh of white noise, so this is five times what is left.
    lit = np.abs(smooth - np.median(smooth)) > 0.7 * array_std(pixels - smooth) + 0.002 * np.ptp(smooth)
    if lit.mean() > _MOST_LIT or ndimage.label(lit)[1] < _LEAST_STARS:
        return False
    return clip.first.format == "fits" or _measured(pixels, RunOptions()) is not None


def fuse_exposures(clip: Clip, psf: Any, options: RunOptions, *, register: bool) -> Restored:
    """The image on the first frame's grid, in its units and with its sky."""
    if clip.first.axes != "YX":
        raise InputError(
            f"exposures must be grey, and these have axes {clip.first.axes}; fuse each channel alone"
        )
    psfs = parse_psf("stars" if psf is None else psf, options)
    if len(psfs) not in (1, len(clip)):
        raise InputError(
            f"give one {option_name('psf')}, or one for each of the {len(clip)} frames; got {len(psfs)}"
        )
    outputs.check_outputs(options.written, [*clip.paths, *inputs_of(psfs, options)], options.overwrite)
    with recorded_notes() as notes:
        images = list(clip)
        frames, variance, sky = _exposures(images, options)
        shifts = _shifts(frames, images, clip) if register else [np.zeros(2)] * len(frames)
        frames, variance = (
            np.stack(
                [registration.moved(one, shift, np.nan) for one, shift in zip(values, shifts, strict=True)]
            )
            for values in (frames, variance)
        )
        if ((ratios := registration.brightness(frames)) != 1).any():
            note(
                "Scaled the frames to the first, from brightnesses of "
                + ", ".join(f"{n:.2f}" for n in ratios),
                "sensor",
            )
            frames, variance = frames / ratios[:, None, None], variance / ratios[:, None, None] ** 2
        if count := int((strays := registration.outliers(frames, variance)).sum()):
            note(f"{count} pixels stand far above the other frames, and are left out", "defects")
            frames[strays] = np.nan
        # What is left of each shift goes into that frame's PSF, so that no pixel is interpolated.
        rests = [shift - np.round(shift) for shift in shifts]
        kernels, guess = _kernels(psfs, images, frames, rests, options)
        views = Views(
            [registration.translated(np.pad(k, 2), rest) for k, rest in zip(kernels, rests, strict=True)]
        )
    stack = replace(clip.first, data=(frames + sky).astype(np.float32), axes="TYX")
    target = options.target_fwhm or (
        None if options.method else Target((_GUESSED_FRACTION * guess,) if guess else ())
    )
    for_views = replace(
        options,
        axes=None,
        part=None,
        sigma=None,
        saturation=None,
        variance=np.where(np.isfinite(frames), variance, np.inf).astype(np.float32),
        target_fwhm=target,
    )
    source = Kernels(views.replace(views.psfs.float()), None)
    source.text = " ".join(one.text for one in psfs)
    done = restore_with(stack.with_data(np.nan_to_num(stack.data, nan=sky)), source, for_views)
    return replace(done, notes=notes + done.notes)


def _exposures(images: Sequence[io.Image], options: RunOptions) -> tuple[np.ndarray, np.ndarray, float]:
    """The frames less their skies with NaN for missing, their variances, and the first one's sky."""
    frames, variances, skies = [], [], []
    for number, image in enumerate(images, 1):
        stated = with_noise_maps(options, open_source(image))
        pixels = np.asarray(image, np.float64)
        weight = np.broadcast_to(1.0 if stated.mask is None else stated.mask * 1.0, pixels.shape)
        valid = np.isfinite(pixels) & (weight > 0) & (pixels < (options.saturation or np.inf))
        valid &= True if stated.variance is None else np.isfinite(stated.variance)
        if not valid.any():
            raise InputError(f"frame {number} has no valid pixel")
        variance = stated.variance
        if variance is None:
            sigma = options.sigma or float(
                estimate_sigma(torch.tensor(np.nan_to_num(pixels)), torch.tensor(valid))
            )
            variance = (
                max(sigma, 1e-6 * np.abs(pixels[valid]).max()) ** 2
                * np.median(weight[valid])
                / weight.clip(1e-30)
            )
        skies.append(_sky(pixels[valid]))
        frames.append(np.where(valid, pixels - skies[-1], np.nan))
        variances.append(variance)
    return np.stack(frames), np.stack(variances), skies[0]


def _sky(values: np.ndarray) -> float:
    """A clipped mean. The median of whole counts can be off by half of one."""
    return float(values[np.abs(values - np.median(values)) <= 3 * array_std(values)].mean())


def _shifts(frames: np.ndarray, images: Sequence[io.Image], clip: Clip) -> list[np.ndarray]:
    shifts = []
    for index, shift in enumerate(registration.shifts_of(np.nan_to_num(frames))):
        name = str(clip.paths[index]) if len(clip.paths) == len(clip) else f"frame {index + 1}"
        if _twist(images[0], images[index]) > _MOST_TWIST:
            raise InputError(
                f"by its coordinates, {name} is turned or scaled against the first; reproject it"
            )
        if shift is None:
            raise InputError(
                f"no stars of {name} match the first frame's; leave it out, "
                f"or give {option('register', False)}"
            )
        shifts.append(shift)
    note(
        "Registered the frames, at (row, column): "
        + ", ".join(f"({y:+.2f}, {x:+.2f})" for y, x in shifts[1:]),
        "axes",
    )
    return shifts


def _twist(first: io.Image, other: io.Image) -> float:
    """How many pixels two frames' corners differ by once their middles agree, by their coordinates."""
    own, theirs = sky_matrix(first), sky_matrix(other)
    if own is None or theirs is None:
        return 0.0
    return float(np.abs(np.linalg.solve(own, theirs) - np.eye(2)).max() * max(first.shape) / 2)


def _measured(pixels: np.ndarray, options: RunOptions) -> np.ndarray | None:
    """The PSF of an image's stars; `None` if they are too few or too faint."""
    try:
        with recorded_notes(quiet=True):
            return from_points(pixels, side(options.psf_size), log=lambda _: None).numpy()
    except InputError:
        return None


def _kernels(
    psfs: Sequence[PsfSource],
    images: Sequence[io.Image],
    frames: np.ndarray,
    rests: list[np.ndarray],
    options: RunOptions,
) -> tuple[list[np.ndarray], float | None]:
    """Each frame's PSF, centred, and its width if it had to be guessed.

    A frame whose stars are too faint takes the PSF of all frames together.
    """
    kernels: list[Any] = []
    guess = None
    for index, (image, frame) in enumerate(zip(images, frames, strict=True)):
        one = psfs[index % len(psfs)]
        if isinstance(one, Stars):
            kernels.append(_measured(frame, options))
            continue
        if index and len(psfs) == 1:
            kernels.append(kernels[0])
            continue
        form = build_psf([one], arrange(open_source(image), [one]), options)
        if not isinstance(form, Plain) or form.psfs.ndim != 2:
            raise InputError(f"the PSF {one.text} must be one 2-D kernel")
        kernels.append(form.psfs.detach().cpu().double().numpy())
    if faint := sum(kernel is None for kernel in kernels):
        aligned = [
            registration.translated(np.nan_to_num(frame), -rest)
            for frame, rest in zip(frames, rests, strict=True)
        ]
        count = np.isfinite(frames).sum(0)
        mean = np.where(count > len(frames) / 2, np.sum(aligned, 0) / count.clip(1), np.nan)
        if (together := _measured(mean, options)) is None:
            guess = _guessed_width(aligned)
            together = gaussian(guess / 2.355).numpy()
        note(
            f"PSF: the stars of {faint} frames are too faint, so those take the PSF of all frames together",
            "psf",
        )
        kernels = [together if kernel is None else kernel for kernel in kernels]
    return kernels, guess


def _guessed_width(aligned: list[np.ndarray]) -> float:
    if (width := registration.star_width(np.mean(aligned[::2], 0), np.mean(aligned[1::2], 0))) is None:
        raise InputError(
            f"the frames hold no stars to measure a PSF from; give one, as in {option('psf', 'moffat:3')}"
        )
    warn(
        f"no star is bright and isolated enough to measure, so the PSF is taken as a Gaussian of FWHM "
        f"{width:.3g} pixels; fluxes hold, but the result's PSF may not be the target",
        "psf",
    )
    return width
