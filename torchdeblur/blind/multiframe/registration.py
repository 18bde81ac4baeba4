"""Shifts by whole pixels between frames that are blurred differently."""

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from ..._utils.batch import TINY
from ...operators.centred import crop_circular
from ...operators.fourier import fast_size, pad
from .planes import laplacian, over_plane, plane_mean, transfers

# Shifts are sought up to this fraction of the frame's side.
_REACH = 1 / 3
# A shift is believed if the frames then correlate by at least this, and by `_GAIN` more than without it.
_LEAST_CORRELATION = 0.2
_GAIN = 0.02
# The variance of the coarsest detail that counts, against that of the finest.
_WIDER = 9


class Reference:
    """The frame to which others are matched, by the peak of their cross-correlation.

    Only detail near a given scale takes part. Finer detail would line up the brightest spots of the
    PSFs, not their middles, and would lock on to hot pixels; coarser detail is mostly vignetting.

    Args:
        frame: `(B, 1, C, H, W)`.
        mask: 1 at its valid pixels.
        psf: Its PSF as far as that is known, `(B, 1, h, w)`.
        scale: The standard deviation, in pixels, of the finest detail that counts.
        wrap: Whether the scene is periodic.
    """

    def __init__(self, frame: Tensor, mask: Tensor, psf: Tensor, scale: float, wrap: bool) -> None:
        self.reach = [int(length * _REACH) for length in frame.shape[-2:]]
        spare = [0, 0] if wrap else self.reach
        padded = (length + more for length, more in zip(frame.shape[-2:], spare, strict=True))
        self.shape = tuple(padded if wrap else map(fast_size, padded))
        self.smooth = torch.exp(laplacian(frame.new_empty(1, 1, 1, *self.shape)) * (-(scale**2) / 2))
        self.detail = self._detail(frame, mask)
        self.transfer = transfers(psf, self.shape)

    def shift_of(self, frames: Tensor, mask: Tensor, psf: Tensor) -> Tensor:
        """How far each of `frames` lies from the reference, as integers `(B, T, 2)`."""
        # Each is blurred by the other's PSF, so that a known PSF's own offset is not taken for a shift.
        own = self._detail(frames, mask) * self.transfer
        other = self.detail * transfers(psf, self.shape)
        energy = [irfft2(part * part.conj(), s=self.shape)[..., 0, 0, 0] for part in (own, other)]
        sides = [2 * reach + 1 for reach in self.reach]
        match = crop_circular(irfft2(own * other.conj(), s=self.shape), sides).flatten(2)
        match = match / ((energy[0] * energy[1]).relu().sqrt().unsqueeze(2) + TINY)
        best, place = match.max(2)
        believed = (best > _LEAST_CORRELATION) & (best > match[..., match.shape[2] // 2] + _GAIN)
        shift = torch.stack([place // sides[1] - self.reach[0], place % sides[1] - self.reach[1]], 2)
        return shift * believed.unsqueeze(2)

    def _detail(self, frames: Tensor, mask: Tensor) -> Tensor:
        """The spectrum of the frames' grey values, band-passed without an echo of the mask's edge."""
        grey = ((frames - plane_mean(frames, mask)) * mask).sum(2, keepdim=True)
        grey, mask = (pad(part, (0, 0), self.shape) for part in (grey, mask.amax(2, keepdim=True)))
        wide = self.smooth**_WIDER
        level, weight = (irfft2(rfft2(part) * wide, s=self.shape) for part in (grey, mask))
        detail = mask * (grey - level / weight.clamp_min(1e-3))
        return rfft2(detail / (over_plane(detail.square()).sqrt() + TINY)) * self.smooth
