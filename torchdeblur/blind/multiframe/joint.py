"""The joint scheme: total variation on the image, in turn with all PSFs at once.

After Šroubek and Milanfar, "Robust multichannel blind deconvolution via fast alternating minimization"
(2012). The image step is `TotalVariation`'s ADMM on Σᵢ ‖Mᵢ(pᵢ∗x − yᵢ)‖² / 2σᵢ² + λ Σ|∇x|, with the frames
as views.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from ..._utils.batch import TINY, root
from ...operators import Gradient
from ...operators.fourier import power
from ...priors.total_variation import DataSplit, System, admm_round
from .burst import Burst, Group, Weights, summed
from .joint_psfs import solve_psfs
from .planes import as_stack, as_views, frame_blur, laplacian, over_frames, over_plane, plane_mean, transfers
from .taper import taper

USUAL_ITERATIONS = 10

# λ √(σ · contrast) at the first step, at the last, and for the result. A heavy weight leaves a cartoon
# whose edges are sharp, which keeps the PSFs from all taking on the same extra blur.
_ANNEALED = (28.0, 0.7)
_FINAL = 0.36
# ADMM iterations in each step, and in the last.
_ROUNDS = 5
_LAST_ROUNDS = 16
# ADMM's settings, chosen for the fastest convergence: the gradient's threshold against the contrast,
# the penalty on a frame's split against its data term, and the over-relaxation.
_THRESHOLD = 0.2
_PENALTY = 0.3
_RELAXATION = 1.6
# The error of the model counts as noise: this fraction of what the residual holds beyond the noise, and
# this fraction of the part of that which no image could explain.
_FROM_RESIDUAL = 0.7
_FROM_MISFIT = 0.7
# A frame is trusted less once its error passes this many times that of the median frame.
_OUTLIER = 3.0
# Exposures are matched up to this factor. Frames whose mean is below `_DARK`, such as those with the
# sky taken off, say little about their exposure and are left nearly as they are.
_EXPOSURE = 4.0
_DARK = 0.1


class Part(NamedTuple):
    """What belongs to one group.

    Attributes:
        psf: The PSFs.
        dual: ADMM's multiplier for each frame.
        exposure: Each plane's brightness against the image's.
        variance: Each plane's noise and model error, at the image's brightness.
        window: The group's `taper`.
    """

    psf: Tensor
    dual: Tensor
    exposure: Tensor
    variance: Tensor
    window: Tensor


class State(NamedTuple):
    image: Tensor
    dual: Tensor
    parts: tuple[Part, ...]

    @property
    def psfs(self) -> list[Tensor]:
        """The PSFs of each group."""
        return [part.psf for part in self.parts]


def init(burst: Burst, psf_size: tuple[int, ...]) -> State:
    """The frames' mean, and the PSFs that the burst came with."""
    parts = []
    for group, exposure in zip(
        burst.groups, _exposures(burst, [burst.mean] * len(burst.groups)), strict=True
    ):
        dual, variance = torch.zeros_like(exposure), group.variance / exposure.square()
        parts.append(Part(group.psf, dual, exposure, variance, taper(group, psf_size)))
    return State(burst.mean, torch.zeros_like(Gradient.forward(burst.mean.flatten(0, 2))), tuple(parts))


def step(burst: Burst, state: State, weights: Weights, solver: object) -> State:
    """The PSFs, then the image, then what is still unexplained."""
    first, last = _ANNEALED
    strength = _FINAL
    if burst.blind:
        scene = rfft2(state.image)
        each = zip(burst.groups, state.parts, strict=True)
        state = state._replace(parts=tuple(_next_psfs(burst, *pair, scene, weights) for pair in each))
        strength = _FINAL if weights.last else first * (last / first) ** weights.progress
    blurs = [transfers(psf, burst.canvas.shape) for psf in state.psfs]
    state = _next_image(
        burst, state, blurs, weights.image * strength, _LAST_ROUNDS if weights.last else _ROUNDS
    )
    return state if weights.last else _reweighted(burst, state, blurs)


def _next_psfs(burst: Burst, group: Group, part: Part, scene: Tensor, weights: Weights) -> Part:
    blur = transfers(part.psf, burst.canvas.shape)
    residual = group.observed / part.exposure - group.mask * irfft2(blur * scene, s=burst.canvas.shape)
    precision, noise = group.present / part.variance, group.variance / part.exposure.square()
    return part._replace(
        psf=solve_psfs(
            part.psf, blur, scene, residual, part.window, precision, noise, burst.contrast, weights
        )
    )


def _next_image(burst: Burst, state: State, blurs: list[Tensor], strength: Tensor, rounds: int) -> State:
    groups, parts = burst.groups, state.parts
    precisions = [group.present / part.variance for group, part in zip(groups, parts, strict=True)]
    # The noise of a typical frame; a channel that no frame has seen gets that of its first.
    weight = summed(precisions) + TINY / parts[0].variance[:, :1]
    sigma = root((summed(group.present for group in groups) + TINY) / weight)
    threshold = _THRESHOLD * burst.contrast
    rho = strength / root(sigma * burst.contrast) / threshold / _PENALTY
    passed = summed(precision * power(blur) for precision, blur in zip(precisions, blurs, strict=True))
    inverse = 1 / (passed + rho * laplacian(state.image) + TINY)

    system = System(*(values.flatten(0, 2) for values in (inverse, rho, threshold)))

    image, splits = state.image.flatten(0, 2), []
    for group, part, blur, precision in zip(groups, parts, blurs, precisions, strict=True):
        operator = frame_blur(blur, state.image)
        observed, trust, dual, precision = (
            as_views(values, state.image)
            for values in (group.observed / part.exposure, group.mask / (1 + _PENALTY), part.dual, precision)
        )
        splits.append(DataSplit(operator, observed, trust, operator.forward(image) + dual, precision))
    gradient = Gradient.forward(image) + state.dual
    for _ in range(rounds):
        image, gradient = admm_round(splits, gradient, system, _RELAXATION)
    # Each split is dropped once its multiplier is known, so that a long burst is not held twice.
    finished = (splits.pop(0) for _ in parts)
    duals = (as_stack(split.value - split.blur.forward(image), state.image) for split in finished)
    parts = tuple(part._replace(dual=dual) for part, dual in zip(parts, duals, strict=True))
    return State(image.view_as(state.image), gradient - Gradient.forward(image), parts)


def _reweighted(burst: Burst, state: State, blurs: list[Tensor]) -> State:
    """Match the exposures, and add to the noise what the model fails to explain."""
    scene = rfft2(state.image)
    blurred = [irfft2(blur * scene, s=burst.canvas.shape) for blur in blurs]
    exposures = _exposures(burst, blurred)
    noises, errors = [], []
    for group, part, blur, exposure in zip(burst.groups, state.parts, blurs, exposures, strict=True):
        residual = group.observed / exposure - group.mask * blurred.pop(0)
        precision, spectrum = group.present / part.variance, rfft2(residual)
        fitted = over_frames(precision * blur.conj() * spectrum)
        passed = over_frames(precision * power(blur)) + 1e-6 * over_frames(precision) + 1e-6
        misfit = power(spectrum - blur * fitted / passed).mean((-2, -1), keepdim=True)
        pixels, noise = over_plane(group.mask) + TINY, group.variance / exposure.square()
        # The image takes up one frame's worth of the group's degrees of freedom, by the frames' weights.
        free = pixels * (1 - precision / (over_frames(precision) + TINY)).clamp_min(0.1)
        error = _FROM_RESIDUAL * (over_plane(residual.square()) / pixels.clamp_min(1) - noise)
        errors.append((error + _FROM_MISFIT * (misfit / free.clamp_min(1) - noise)) * group.present)
        noises.append(noise)
    present = torch.cat([group.present for group in burst.groups], 1)
    variance = _with_error(torch.cat(noises, 1), torch.cat(errors, 1), present)
    each = zip(state.parts, exposures, variance.split([noise.shape[1] for noise in noises], 1), strict=True)
    parts = tuple(part._replace(exposure=exposure, variance=own) for part, exposure, own in each)
    return state._replace(parts=parts)


def _with_error(noise: Tensor, error: Tensor, present: Tensor) -> Tensor:
    """Each frame's variance. All share one error, for otherwise the image would copy a single frame.

    Only a frame that fits far worse than most, as when its blur exceeds the support, bears its own.
    """
    count = over_frames(present).clamp_min(1)
    own = torch.where(present > 0, error + noise, over_frames(error + noise * present) / count)
    typical = own.sort(1).values[:, own.shape[1] // 2].unsqueeze(1).relu()
    excess = (error - _OUTLIER * typical).relu()
    # A noisy frame's error is the small difference of two large numbers, and must not swamp the rest.
    weight = present / noise
    return noise + (over_frames(weight * (error - excess)) / (over_frames(weight) + TINY)).relu() + excess


def _exposures(burst: Burst, blurred: list[Tensor]) -> list[Tensor]:
    """Each plane's brightness against that of its model, scaled to a mean of 1 over the frames."""
    found = []
    for group, model in zip(burst.groups, blurred, strict=True):
        seen, expected = plane_mean(group.observed, group.mask), plane_mean(model, group.mask)
        ratio = (seen * expected + _DARK**2) / (expected.square() + _DARK**2)
        found.append(ratio.clamp(1 / _EXPOSURE, _EXPOSURE))
    present = [group.present for group in burst.groups]
    mean = (summed(map(torch.mul, found, present)) + 1e-6) / (summed(present) + 1e-6)
    return [ratio / mean for ratio in found]
