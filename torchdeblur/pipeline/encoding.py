"""Whether a picture was blurred before it was encoded, as in a camera, or afterwards, as in an editor.

Either mistake costs about 2 dB, and at a bright edge over 7. Each account of the picture is fitted to it. The
other account predicts a slightly different picture from the same scene, mostly beside edges, and a matched
filter measures how much of that difference is left in the residual.
"""

import math

import torch
from torch import Tensor

from .._utils import srgb
from .._utils.batch import TINY, average
from ..core.batch import Batch
from ..noise.estimation import noise_level
from ..simulate import blur, visible
from ..solvers.total_variation import TotalVariation
from .observation import Observation
from .windows import busiest_window

# The pixels that are judged, unless the PSF needs more, and the least side of them that a verdict needs.
_JUDGED_PIXELS, _LEAST_SIDE = 2**17, 16
# The fits take the noise to be at least this fraction of the contrast, or they would explain anything.
_SMOOTHING, _STEPS = 0.08, 20
# The `linearity` of an edited picture. Most pictures are a camera's, so the range ends well short of a half.
# One far below zero fits neither account, as under a wrong PSF.
_EDITED = (-1.0, 0.3)
# The same for a PSF that was found in linear light, and so has been bent towards that account.
_EDITED_IF_FOUND = (-math.inf, 0.4)
# From this level a pixel may have been clipped, which no linear blur explains.
_CLIPPED = 0.97


@torch.no_grad()
def is_linear(observation: Observation, white: float, *, found: bool) -> bool | None:
    """Whether the blur acted on linear light; `None` if the data cannot say.

    Args:
        observation: The picture, decoded.
        white: The value of white in it.
        found: Whether its PSF was found from these data.
    """
    psf, strength = observation.psf, observation.strength
    if observation.dims != 2 or psf.varies or observation.result_shape != observation.y.shape:
        return None
    window = busiest_window(observation.y, 2, max(_JUDGED_PIXELS, 9 * math.prod(psf.kernel)))
    room = min(span.stop - span.start - size for span, size in zip(window, psf.kernel, strict=True))
    if room < _LEAST_SIDE or (strength is not None and not strength.any()):
        return None
    batch = observation.batch(observation.samples[: observation.channels], window)
    picture, valid, kernel = _clearest_channel(batch, white)
    if valid.sum() < _LEAST_SIDE**2 or kernel.max() == 1:
        return None
    low, high = _EDITED_IF_FOUND if found else _EDITED
    measured = linearity(picture, valid, kernel)
    return None if measured <= low else measured >= high


def linearity(picture: Tensor, valid: Tensor, psf: Tensor) -> float:
    """About 1 for a picture `(H, W)` in [0, 1] that was blurred in linear light, and 0 if after encoding."""
    both = torch.stack([picture, srgb.decode(picture)])
    masks = valid.expand_as(both)
    contrast = _variance(both, masks).sqrt()
    sigma = torch.maximum(noise_level(both * masks, masks, strict=False), _SMOOTHING * contrast) + TINY
    fits = TotalVariation(_STEPS, spatial_dims=2)(both, psf, mask=masks, sigma=sigma.flatten()).clamp(0, 1)
    scenes = torch.stack([fits[0], srgb.encode(fits[1])])
    edited = blur(scenes, psf, spatial_dims=2)
    shot = srgb.encode(blur(srgb.decode(scenes), psf, spatial_dims=2))
    inner, seen = visible(torch.stack([picture, valid]), psf, spatial_dims=2)
    residual, difference = (
        _spectrum(one * seen) for one in (inner - torch.stack([edited[0], shot[1]]), shot - edited)
    )
    # The fraction of each frequency that a fit leaves in its residual, if the scene's power falls as 1 / f².
    height, width = inner.shape
    squares = torch.fft.fftfreq(height)[:, None].square() + torch.fft.rfftfreq(width).square()
    left = squares / (torch.fft.rfft2(psf, inner.shape).abs().square() + squares)
    found = (left * (residual.conj() * difference).real).sum((1, 2))
    found = found / ((left * difference.abs()).square().sum((1, 2)) + TINY)
    # The first is 1 for a camera and 0 for an editor; the second is 0 and -1.
    return float(found.sum() + 1) / 2


def _clearest_channel(batch: Batch, white: float) -> tuple[Tensor, Tensor, Tensor]:
    """The encoded values, the mask and the PSF of the channel with the most contrast, on the host."""
    pictures = srgb.encode(batch.observed / white)
    masks = ((batch.mask > 0) & (pictures < _CLIPPED)).to(pictures)
    best = int(_variance(pictures, masks).argmax())
    psfs = batch.psf.expand(len(pictures), -1, -1)
    return pictures[best].cpu().float(), masks[best].cpu().float(), psfs[best].cpu().float()


def _variance(images: Tensor, masks: Tensor) -> Tensor:
    return average((images - average(images, masks)).square(), masks)


def _spectrum(images: Tensor) -> Tensor:
    """Under a window that is flat but for its rim."""
    down, across = (torch.hann_window(length).pow(1 / 3) for length in images.shape[1:])
    return torch.fft.rfft2((images - images.mean((1, 2), keepdim=True)) * down[:, None] * across)
