"""Frames with open borders, made fit for a PSF step in the Fourier domain.

pᵢ∗yⱼ = pⱼ∗yᵢ fails near a border, and the PSFs would widen to hide that. So the step sees the scene
faded out before it is blurred, plus the faded residual: for the true PSFs these frames agree everywhere.
"""

from torch import Tensor
from torch.fft import irfft2, rfft2

from .burst import Group
from .planes import laplacian, transfers


def taper(group: Group, shape: tuple[int, ...]) -> Tensor:
    """A window that is 1 where all frames are observed, and falls to 0 towards where one ends."""
    box = group.mask.new_ones(1, 1, *(2 * size + 1 for size in shape))
    grid = group.mask.shape[-2:]
    near = irfft2(rfft2(group.mask.mean(2, keepdim=True)) * transfers(box, grid), s=grid)
    # Against the frame's own best, so that scattered missing pixels do not close the window.
    near = (near + 1e-3) / (near.amax((-2, -1), keepdim=True) + 1e-3)
    ramp = (2 * near.amin(1, keepdim=True) - 1).relu()
    return ramp.square() * (3 - 2 * ramp)


def tapered_gradients(
    scene: Tensor, transfer: Tensor, residual: Tensor, window: Tensor
) -> tuple[Tensor, Tensor]:
    """The spectra of the scene and of the frames, filtered by |∇| and faded out by a `taper`."""
    steepen = laplacian(residual).sqrt()
    edges = rfft2(window * irfft2(steepen * scene, s=residual.shape[-2:]))
    return edges, transfer * edges + steepen * rfft2(window * residual)
