"""Tests that reject an estimated kernel."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional

from ..._utils.batch import TINY, average, root, total
from ...operators import Gradient
from ...operators.centred import identity
from ...operators.fourier import power, transfer_function
from ...operators.morphology import eroded
from ...psf.kernels import centre_of_mass
from .likelihood import misfit
from .pyramid import Level
from .rounds import joined

# Real edges are not ideal steps, so a sharp photograph yields a small peaked kernel. It counts as sharp if,
# for one of these pairs, the peak is above the first value and the width in pixels below the second.
_SHARP = ((0.11, 1.4), (0.16, 2.0), (0.22, 3.0), (0.27, float("inf")))
# The latent image needs this many pixels of non-zero gradient, and this ratio of the smaller to the larger
# eigenvalue of its structure tensor.
_LEAST_EDGES = 60
_LEAST_ACROSS = 0.01
# A kernel is taken to have fitted noise if more than this fraction of its mass is in isolated entries.
_MOST_SCATTER = 0.5
# The automatic support is oversized. A kernel whose effective area, 1 / Σk², exceeds this fraction of it has
# diverged.
_MOST_AREA = 0.15
# A shake is one trail and a defocus one disk, so this fraction of the mass must be in one piece.
_LEAST_JOINED = 0.75
# At full resolution a fast trail has gaps of a pixel. Those may join this fraction of the mass.
_ALL = 0.99
# A trial restoration may spread the coarse gradients by this much, in the logarithm of their L1 over L2 norm.
# They are taken on blocks of at least this side, after a filter with this weight on ‖∇x‖².
_MOST_RIPPLE, _BLOCK, _SMOOTHING = 0.05, 8, 0.02


class Assessment(NamedTuple):
    """Why each image should be left as it is; at most one reason holds for an image."""

    featureless: Tensor
    sharp: Tensor
    doubtful: Tensor

    @property
    def unchanged(self) -> Tensor:
        """Whether any reason holds."""
        return self.featureless | self.sharp | self.doubtful


def assess_kernel(kernel: Tensor, edges: Tensor, *, generous: bool) -> Assessment:
    """Test kernels `(B, k, k)`, given the latent gradients `(B, crops, 2, H, W)` they were fitted to."""
    kernel, (down, across) = kernel.detach(), edges.detach().unbind(2)
    most, least = _eigenvalues(
        *(total(a * b).flatten() for a, b in ((down, down), (across, across), (down, across)))
    )
    count = total((down != 0) | (across != 0)).flatten()
    featureless = (count < _LEAST_EDGES) | (least < _LEAST_ACROSS * most)

    peak, width = kernel.amax((1, 2)), _width(kernel)
    sharp = torch.stack([(peak > height) & (width < limit) for height, limit in _SHARP]).any(0) & ~featureless

    neighbours = functional.avg_pool2d((kernel[:, None] > 0).to(kernel.dtype), 3, 1, 1, divisor_override=1)[
        :, 0
    ]
    doubtful = (kernel * (neighbours < 2.5)).sum((1, 2)) > _MOST_SCATTER
    if generous:
        doubtful = doubtful | (kernel.square().mean((1, 2)) * kernel.shape[-1] ** 4 * _MOST_AREA < 1)
    return Assessment(featureless, sharp, doubtful & ~sharp & ~featureless)


def is_refuted(level: Level, kernel: Tensor) -> Tensor:
    """Whether each kernel is in pieces, explains the spectrum no better than no blur, or leaves ripples."""
    kernel = kernel.detach()
    idle = misfit(level, kernel) > misfit(level, identity(level.size, kernel).expand_as(kernel))
    dotted = total(kernel * joined(kernel, 2)).flatten() > _ALL
    return (is_in_pieces(kernel) & ~dotted) | idle | (_ripple(level, kernel) > _MOST_RIPPLE)


def is_in_pieces(kernel: Tensor) -> Tensor:
    """Whether too little of each kernel's mass is joined to its densest part."""
    return total(kernel.detach() * joined(kernel, 1)).flatten() < _LEAST_JOINED


def _ripple(level: Level, kernel: Tensor) -> Tensor:
    """The right kernel gathers gradients into edges. A wrong one adds ghosts, which spread them."""
    observed, shape = level.observed.detach(), level.observed.shape[-2:]
    transfer = transfer_function(kernel, shape)[:, None]
    inverse = transfer.conj() / (power(transfer) + _SMOOTHING * level.laplacian)
    block = min(max(_BLOCK, level.size // 6), *shape)

    def coarse(image: Tensor) -> Tensor:
        return functional.avg_pool2d(image, block, max(1, block // 2))

    inside = (eroded(coarse(level.mask), 2) > 0.75).to(observed.dtype)

    def log_l1_over_l2(image: Tensor) -> Tensor:
        steps = Gradient.forward(coarse(image).flatten(0, 1)).square().sum(1).view_as(inside)
        return (average(steps.sqrt(), inside) / root(average(steps, inside)) + TINY).log().flatten()

    return log_l1_over_l2(irfft2(rfft2(observed) * inverse, shape)) - log_l1_over_l2(observed)


def _width(kernel: Tensor) -> Tensor:
    """The standard deviation of each kernel along its longest axis."""
    offsets = torch.arange(kernel.shape[-1], dtype=kernel.dtype, device=kernel.device) - kernel.shape[-1] // 2
    rows, columns = (offsets - centre[:, None] for centre in centre_of_mass(kernel).unbind(1))
    rows, columns = rows[:, :, None], columns[:, None]
    moments = (
        total(kernel * a * b).flatten() for a, b in ((rows, rows), (columns, columns), (rows, columns))
    )
    return root(_eigenvalues(*moments)[0])


def _eigenvalues(first: Tensor, second: Tensor, mixed: Tensor) -> tuple[Tensor, Tensor]:
    """Of [[first, mixed], [mixed, second]], the larger one first."""
    mean, gap = (first + second) / 2, torch.hypot((first - second) / 2, mixed)
    return mean + gap, mean - gap
