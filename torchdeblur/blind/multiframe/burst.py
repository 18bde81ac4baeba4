"""What the schemes work on: the frames of a burst, normalised, registered and laid on a canvas."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.batch import TINY, root
from ..._utils.messages import warn
from ..._utils.tracing import readable
from ...core.calibration import LEAST_SIGMA
from ...core.stacks import Stack
from ...noise import details, robust_sigma
from ...operators.canvas import Canvas, fill
from .planes import over_frames, over_plane, plane_mean, planewise, translated
from .registration import Reference

# Frames are compared in pairs only within groups of at most this many, so that time and memory grow in
# proportion to their number. The image ties the groups together.
GROUP = 6
# A frame is blank if it has less than this fraction of the variance of the burst's liveliest frame.
_BLANK = 0.01
# Spare pixels on each side of an open canvas, so that a prior does not tie opposite borders together.
_MARGIN = 2


class Group(NamedTuple):
    """Some frames of a burst.

    Attributes:
        observed: The frames, `(B, T, C, *canvas)`; zero where the mask is.
        mask: 1 where a pixel was observed. The channels may share it.
        variance: The variance of the noise, `(B, T, C, 1, 1)`.
        psf: The PSFs that are known, or those to start from, `(B, T, h, w)`.
    """

    observed: Tensor
    mask: Tensor
    variance: Tensor
    psf: Tensor

    @property
    def present(self) -> Tensor:
        """1 for a plane that has valid pixels, otherwise 0."""
        return over_plane(self.mask).clamp_max(1)


class Burst(NamedTuple):
    """A batch of bursts in normalised units.

    Attributes:
        groups: The frames, in order.
        mean: Their mean, continued over the whole canvas, `(B, 1, C, *canvas)`.
        contrast: The standard deviation of a frame, `(B, 1, C, 1, 1)`.
        shift: What registration took out of each frame, `(B, T, 2)`.
        canvas: Where the reference frame lies.
        blind: Whether the PSFs are to be estimated.
        steps: The length of this pass, over which the weights are annealed.
    """

    groups: tuple[Group, ...]
    mean: Tensor
    contrast: Tensor
    shift: Tensor
    canvas: Canvas
    blind: bool
    steps: int = 1


class Registration(NamedTuple):
    """Which frame the others are moved to, by detail of what scale, and what shifts are left alone."""

    reference: int
    scale: float
    tolerance: tuple[int, int]


class Weights(NamedTuple):
    """A step's factors on a scheme's own weights, and how far the run has come, from 0 to 1."""

    image: Tensor
    psf: Tensor
    cross: Tensor
    progress: float
    first: bool
    last: bool


def summed(terms: Iterable[Tensor]) -> Tensor:
    """The sum over the frames of all groups, holding one group's term at a time."""
    return sum(map(over_frames, terms))  # type: ignore[return-value]


def build_problem(
    frames: Stack,
    psf: Tensor,
    blind: bool,
    sigma_given: bool,
    boundary: str,
    registration: Registration | None,
) -> Burst:
    """Register the frames, refine their noise levels, and lay them on a canvas with room for `psf`."""
    count, wrap = frames.observed.shape[1], boundary == "periodic"
    canvas = Canvas.around(frames.observed.shape[-2:], psf.shape[-2:], boundary, _MARGIN)

    def split(stack: Tensor) -> Sequence[Tensor]:
        return stack.tensor_split(-(-count // GROUP), 1)

    def joined(function: Callable[..., Tensor], *parts: Sequence[Tensor]) -> Tensor:
        return torch.cat([function(*group) for group in zip(*parts, strict=True)], 1)

    observed, masks, psfs = split(frames.observed), split(frames.mask), split(psf)
    frame_variance = joined(
        lambda y, mask: plane_mean((y - plane_mean(y, mask)).square(), mask), observed, masks
    )
    variance = frames.sigma.square()
    kept = _not_blank(frame_variance, variance).to(frame_variance.dtype)
    contrast = root(over_frames(frame_variance * kept) / over_frames(kept) + LEAST_SIGMA**2)

    shift = torch.zeros(*psf.shape[:2], 2, dtype=torch.int64, device=psf.device)
    if registration is not None and count > 1:
        with torch.no_grad():
            # The frame asked for or, if that is blank, the nearest that is not.
            distance = (torch.arange(count, device=psf.device) - registration.reference).abs()
            chosen = (distance + count * (1 - kept.flatten(1))).argmin(1)
            rows = torch.arange(len(chosen), device=psf.device)
            frame, mask, kernel = (part[rows, chosen].unsqueeze(1) for part in (*frames[:2], psf))
            reference = Reference(frame, mask, kernel, registration.scale, wrap)
            shift = joined(reference.shift_of, observed, masks, psfs)
            far = [shift[..., axis].abs() > limit for axis, limit in enumerate(registration.tolerance)]
            shift = shift * (far[0] | far[1]).unsqueeze(2)

    def laid(parts: Sequence[Tensor]) -> list[Tensor]:
        each = zip(parts, split(shift), split(kept), strict=True)
        return [canvas.embed(translated(part * keep, -moved, wrap=wrap)) for part, moved, keep in each]

    observed, masks = laid(observed), laid(masks)
    if not sigma_given and count > 1:
        variance = variance * _noise_fraction(observed, masks, split(variance))
    variances = split(variance.clamp_min(LEAST_SIGMA**2))
    groups = tuple(Group(*parts) for parts in zip(observed, masks, variances, psfs, strict=True))
    seen = summed(masks)
    mean = planewise(fill, summed(observed) / seen.clamp_min(1), seen.clamp_max(1))
    return Burst(groups, mean, contrast, shift, canvas, blind)


def _noise_variance(observed: Tensor, mask: Tensor) -> Tensor:
    return planewise(lambda planes, valid: robust_sigma(details(planes, valid)), observed, mask).square()


def _noise_fraction(observed: Sequence[Tensor], masks: Sequence[Tensor], found: Sequence[Tensor]) -> Tensor:
    """How much of what looked like noise is noise: the texture of sharp frames cancels between them."""
    between, within = [], []
    for frames, mask, variance in zip(observed, masks, found, strict=True):
        both = mask[:, 1:] * mask[:, :-1]
        compared = over_plane(both).clamp_max(1)
        between.append(compared * _noise_variance(frames[:, 1:] - frames[:, :-1], both))
        within.append(compared * (variance[:, 1:] + variance[:, :-1]))
    return ((summed(between) + TINY) / (summed(within) + TINY)).clamp_max(1)


def _not_blank(frame_variance: Tensor, noise: Tensor) -> Tensor:
    """False, `(B, T, 1, 1, 1)`, for a frame that is flat or only noise while others show a scene."""
    frame_variance, noise = frame_variance.sum(2, keepdim=True), noise.sum(2, keepdim=True)
    signal = frame_variance - noise
    strongest = signal.amax(1, keepdim=True)
    only_noise = (signal < _BLANK * strongest) & (strongest > noise.amax(1, keepdim=True))
    # Rounding gives a flat frame a variance, so that the liveliest of several flat frames is no yardstick.
    lively = frame_variance.amax(1, keepdim=True)
    blank = (only_noise | (frame_variance < _BLANK * lively)) & (lively > LEAST_SIGMA**2)
    if readable(blank) and blank.any():
        places = sorted(set(blank.flatten(1).nonzero()[:, 1].tolist()))
        warn(f"blank frames show nothing of the scene and are left out: index {', '.join(map(str, places))}")
    return ~blank
