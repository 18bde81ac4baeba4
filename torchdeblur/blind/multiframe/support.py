"""PSFs are estimated with room to spare, and handed back at the size that was asked for."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...operators.centred import resized
from ...psf.kernels import centre_of_mass, normalised
from .planes import over_plane, planewise, translated

# A PSF is reported where it lies in its frame, with no shift, if that loses less of it than this.
_NEGLIGIBLE = 0.02
# What a pixel of shift costs, as a fraction of the PSF: of windows that hold it all, the nearest is taken.
_SHIFT_COST = 1e-3


def impulse(like: Tensor, shape: Sequence[int]) -> Tensor:
    """A PSF without blur for each frame of `like`."""
    return resized(like.new_ones(*like.shape[:2], 1, 1), shape)


def drift(psf: Tensor) -> Tensor:
    """How far PSFs `(B, h, w)` have moved off their centres, in whole pixels `(B, 1, 2)`."""
    return centre_of_mass(psf.detach()).round().long().unsqueeze(1)


def cropped(psf: Tensor, shift: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """The windows of a given shape that hold most of each PSF, and the frames' shifts that go with them."""

    def window(offset: Tensor) -> Tensor:
        return resized(translated(psf.unsqueeze(2), -offset).squeeze(2), shape)

    with torch.no_grad():
        enclosed = psf.unfold(2, shape[0], 1).sum(-1).unfold(3, shape[1], 1).sum(-1)
        rows, columns = (torch.arange(count, device=psf.device) - count // 2 for count in enclosed.shape[2:])
        most, place = (enclosed - _SHIFT_COST * (rows.abs().unsqueeze(1) + columns.abs())).flatten(2).max(2)
        best = torch.stack([rows[place // len(columns)], columns[place % len(columns)]], 2)
        in_place = over_plane(window(-shift))[..., 0] > most.unsqueeze(2) - _NEGLIGIBLE
        offset = torch.where(in_place, -shift, best)
    return planewise(normalised, window(offset)), shift + offset
