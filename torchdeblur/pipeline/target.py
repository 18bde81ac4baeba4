"""A target PSF: the narrowest that the noise allows, what one costs, and whether the data support it."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import io
from .._utils.batch import TINY, total
from .._utils.errors import InputError, option, option_name, spelling
from .._utils.messages import note, warn
from ..core.batch import Batch
from ..core.calibration import measure
from ..core.problem import build_problem
from ..core.solver import Solver
from ..noise import estimate_sigma
from ..noise.spectrum import periodogram
from ..operators.fourier import from_spectrum, power, transfer_function
from ..psf import fwhm
from ..psf.forms import Plain
from ..psf.validity import normalised_psf
from ..solvers.clean_beam import CleanBeam
from ..solvers.completion import scene_spectrum
from ..solvers.matching import LEAKAGE, Design, KernelMatching, PSFMatching, design
from ..solvers.target import gaussian_response
from .arrangement import Arrangement
from .choice import Choice, named_choice
from .converters import Target
from .observation import Observation
from .options import RunOptions
from .plan import variant
from .psf_building import build_psf
from .psf_sources import Stars, parse_psf
from .psf_sources.model import in_pixels
from .windows import busiest_windows, evenly_spaced

# The samples that are looked at, and the pixels of each.
_SAMPLES, _PIXELS = 8, 2**18
# `auto` multiplies the noise by no more than this. The least error alone would let the brightest star decide.
_MOST_AUTOMATIC_GAIN = 5.0
# A Gaussian narrower than this many pixels is undersampled: a star between pixels then rings.
_NARROWEST = 1.6
# The ratio of successive widths that `auto` tries.
_STEP = 1.04
# A source is lost below this ratio of its peak to the noise.
_LEAST_PEAK = 5.0
_UNBIASED = "a target was given, and it is unbiased in flux"


class _Sample(NamedTuple):
    """A crop on the result's grid, with any views averaged, and its PSF."""

    image: Tensor
    mask: Tensor
    kernel: Tensor
    sigma: float

    @staticmethod
    def each(batch: Batch) -> list["_Sample"]:
        problem = build_problem(batch, measure(batch, 1), "open")
        blur, canvas = problem.blur, problem.canvas
        point = problem.observed.new_zeros(1, *canvas.shape)
        point[(0, *(length // 2 for length in canvas.shape))] = 1
        weight = problem.scene_weight
        images = canvas.crop(blur.spread(problem.weight * problem.observed) / weight.clamp_min(TINY))
        masks = canvas.crop(weight > 0).expand_as(images)
        kernels = blur.spread(blur.forward(point)).expand(len(images), *canvas.shape)
        coarse = (slice(None), *(slice(None, None, factor) for factor in batch.form.factors))
        sigmas = estimate_sigma(images[coarse], masks[coarse], spatial_dims=len(canvas.shape)).flatten()
        if batch.sigma is not None and batch.weight is None:
            # The noise rule's level, or the caller's, covers noise that a high-pass filter misses.
            sigmas = torch.maximum(
                sigmas, (problem.sigma / blur.gain).flatten() / math.prod(batch.form.factors)
            )
        return [
            _Sample(
                image[None], mask[None].to(image), kernel[None], sigma * math.prod(batch.form.factors) ** 0.5
            )
            for image, mask, kernel, sigma in zip(images, masks, kernels, sigmas.tolist(), strict=True)
        ]

    def filter(self, target: list[float] | Tensor, like: Tensor) -> tuple[Design, Tensor]:
        """The filter to a kernel or to a Gaussian's widths, on the grid of `like`, and |OTF|² there."""
        squared, prior = power(transfer_function(self.kernel, like.shape[1:])), scene_spectrum(like)
        if isinstance(target, list):
            return design(squared * prior, prior, gaussian_response(target, like)), squared
        response = transfer_function(target[None].to(like), like.shape[1:]).abs()
        return design(squared * prior, prior, response), squared

    def best(self) -> np.ndarray:
        """The widths of least error against the sharp scene, by Stein's unbiased estimate."""
        own, seen = np.array(fwhm(self.kernel[0].clamp_min(0))), periodogram(self.image, self.mask)
        # In an image the target is round. In a volume it keeps the PSF's proportions.
        own = np.full(2, own.mean()) if len(own) == 2 else own
        chosen, least = 2 * own, math.inf
        for step in range(-18, 60):
            widths = own / _STEP**step
            if widths.min() < _NARROWEST:
                break
            found, squared = self.filter(widths.tolist(), self.image)
            if found.leakage > 1.1 * LEAKAGE or found.gain > _MOST_AUTOMATIC_GAIN:
                break
            risk = float(
                total(found.response * seen - 2 * found.transfer / (squared + TINY) * (seen - self.sigma**2))
            )
            if step <= 0 or risk < least:
                chosen, least = widths, risk
        return np.maximum(chosen, _NARROWEST)


@torch.no_grad()
def _samples(observation: Observation) -> list[_Sample]:
    chosen = evenly_spaced(observation.samples, _SAMPLES) if len(observation.samples) else observation.samples
    return [one for *_, batch in busiest_windows(observation, chosen, _PIXELS) for one in _Sample.each(batch)]


@torch.no_grad()
def _widths(
    observation: Observation, target: Target, spacing: Mapping[str, io.Step], *, linear: bool
) -> list[float]:
    """The target's widths in pixels of the data, with a note of its cost if the solver is `linear`."""
    samples, factors = _samples(observation), np.array(observation.psf.factors)
    if target.widths:
        if len(target.widths) not in (1, observation.dims):
            raise InputError(
                f"{option_name('target_fwhm')} needs one width, or one for each of {observation.dims} axes"
            )
        each = zip(target.widths * observation.dims, "ZYX"[-observation.dims :], strict=False)
        widths = factors * [in_pixels(width, target.unit, spacing.get(axis)) for width, axis in each]
    else:
        # One target for all, so that bands and frames can be compared.
        widths = np.max([sample.best() for sample in samples] or [2.0 * factors], axis=0).round(2)
    if (widths > factors * observation.frame).all():
        raise InputError(f"a target of {shown(widths / factors)} pixels is wider than the image")
    if linear and samples:
        _report(samples, widths, factors, automatic=not target.widths)
    return (widths / factors).tolist()


def _report(
    samples: list[_Sample],
    widths: np.ndarray,
    factors: np.ndarray,
    *,
    automatic: bool,
    kernel: Tensor | None = None,
) -> None:
    designs = [one.filter(widths.tolist() if kernel is None else kernel, one.kernel)[0] for one in samples]
    gain, name = max(float(one.gain) for one in designs), f"{shown(widths / factors)} pixels"
    why = ", the narrowest that the noise and the pixels allow" if automatic else ""
    kind = "a Gaussian PSF" if kernel is None else "the given PSF,"
    note(f"Target: {kind} of FWHM {name}{why}; a pixel's noise is multiplied by {gain:.2g}", "method")
    worst = max(range(len(samples)), key=lambda index: float(designs[index].leakage))
    reached = torch.fft.fftshift(
        from_spectrum(designs[worst].transfer + 0j, samples[worst].kernel.shape[1:])[0]
    )
    # The brightest source's peak over the noise, before and after, if it is a point.
    before = max(float(one.image.max() - one.image.median()) / (one.sigma + TINY) for one in samples)
    after = before * float(reached.max() / samples[worst].kernel.max()) / gain
    if designs[worst].leakage > 2 * LEAKAGE:
        width = shown(fwhm(reached) / factors)
        problem = f"the PSF passes too little detail; the result rings, and has {width}"
    elif after < min(_LEAST_PEAK, before / 2):
        problem = "even the brightest source is lost in the noise that it amplifies"
    elif widths.min() < _NARROWEST and kernel is None:
        problem = "the pixels undersample it, so stars ring"
    else:
        return
    advice = "" if automatic else f"; try {option('target_fwhm', 'auto')}"
    if kernel is not None:
        advice = "; the target is narrower than the data allow, so match the sharper image to this one's PSF"
    warn(f"the data cannot support a target of {name}: {problem}{advice}", "method")


def shown(widths: np.ndarray | Sequence[float]) -> str:
    """One width, or each if they differ."""
    texts = [f"{width:.3g}" for width in widths]
    return texts[0] if len(set(texts)) == 1 else "×".join(texts)


def _choice_for_kernel(
    observation: Observation, choice: Choice | None, options: RunOptions, arranged: Arrangement
) -> tuple[Choice, tuple[float, ...]]:
    """`choice_for_target`, for a target that is given as a PSF is, and is brought to the data's pixels."""
    name = option_name("target_psf")
    choice = choice or named_choice("psfmatching", options)._replace(reason=_UNBIASED)
    if not isinstance(choice.solver, PSFMatching) or max(observation.psf.factors) > 1:
        raise InputError(f"{name} needs the method psfmatching, and a PSF on the grid of the data")
    # The options that describe a PSF are for the image's own.
    plain = RunOptions(skew=options.skew)
    sources = parse_psf(options.target_psf, plain)
    if any(isinstance(one, Stars) for one in sources):
        raise InputError(
            f"{name} is a file, a model or a kernel; `torchdeblur psf measure` makes one of stars"
        )
    with spelling(psf="target_psf"):
        fits = all(one.geometry(arranged.source).dims == arranged.dims for one in sources)
        form = build_psf(sources, arranged, plain) if fits else None
    if not isinstance(form, Plain) or math.prod(form.batch_shape) > 1:
        raise InputError(f"{name} must be one {arranged.dims}-D kernel, as the image's PSF is")
    kernel = normalised_psf(form.psfs.detach().cpu().double(), arranged.dims).reshape(form.kernel)
    widths = fwhm(kernel)
    if samples := _samples(observation):
        _report(samples, np.array(widths), np.ones(arranged.dims), automatic=False, kernel=kernel)
    solver = KernelMatching(kernel, choice.solver.iterations, boundary=choice.solver.boundary)
    return choice._replace(solver=solver), widths


def choice_for_target(
    observation: Observation, choice: Choice | None, options: RunOptions, arranged: Arrangement
) -> tuple[Choice, tuple[float, ...]]:
    """The solver that restores to a target, and the target's widths in pixels of the data."""
    if options.target_psf is not None:
        return _choice_for_kernel(observation, choice, options, arranged)
    if choice is None and observation.psf.varies:
        choice = named_choice("cleanbeam", options)._replace(reason="a target was given, and the PSF varies")
    elif choice is None:
        choice = named_choice("psfmatching", options)._replace(reason=_UNBIASED)
    solver = choice.solver
    if not isinstance(solver, Solver):
        raise InputError(
            f"{option_name('target_fwhm')} needs a solver that is given its PSF with "
            f"{option_name('psf')}, not {choice.method}"
        )
    linear = isinstance(solver, PSFMatching)
    widths = _widths(
        observation, options.target_fwhm or Target(), arranged.source.image.spacing, linear=linear
    )
    fine = [width * factor for width, factor in zip(widths, observation.psf.factors, strict=True)]
    if isinstance(solver, PSFMatching | CleanBeam):
        solver = variant(solver, fwhm=fine)
    else:
        solver = CleanBeam(solver, fwhm=fine)
    if not linear:
        note(
            f"Target: smoothing by a Gaussian of FWHM {shown(widths)} pixels; faint sources stay wider",
            "method",
        )
    return choice._replace(solver=solver), tuple(widths)
