"""The prior of QML's reweighted form: sparsifying kernels, and the smooth penalty on their responses."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._utils.checks import flag, whole_number
from .._utils.conversions import as_float
from .._utils.tracing import full_precision
from ..core.settings import Constant

# The steps that have a length of their own, and that `"auto"` takes.
STEPS = 5
# Kernels that start alike would stay alike, so a learnable bank's taps start this far from the corner
# detector.
_SCATTER = 0.05


class Penalty(NamedTuple):
    """The numbers of (ε + u²)^(p/2) with ε = (softness · mean|u|)² + noise · var, as `(kernels,)`.

    `weight` is each kernel's weight in the objective, and `correction` a factor on the noise that is taken
    out of its gradient.
    """

    softness: Tensor
    noise: Tensor
    exponent: Tensor
    weight: Tensor
    correction: Tensor


class SparsifierBank(nn.Module):
    """Kernels of zero mean, each with a smooth sparsity penalty. It selects `QML`'s reweighted form.

    It is trained through QML's steps, by `torchdeblur train qml`.

    Args:
        kernels: How many there are. Each starts as the corner detector.
        size: Their side.
        learnable: Make parameters of the kernels, their penalties and weights, and each step's length.

    Shape:
        - Input: `(*batch, H, W)`.
        - Output: `(*batch, kernels, H − size + 1, W − size + 1)`.

    References:
        [Chartrand and Yin (2008)](https://doi.org/10.1109/ICASSP.2008.4518498), for reweighted least squares
        under a smoothed ℓp penalty.

    Examples:
        >>> import torch, torchdeblur as td
        >>> bank = td.load("qml-text").sparsifier
        >>> bank(torch.ones(16, 16)).shape, bool(bank(torch.ones(16, 16)).abs().max() < 1e-5)
        (torch.Size([4, 12, 12]), True)
    """

    taps: Tensor

    def __init__(self, kernels: int = 1, size: int = 5, *, learnable: bool = False) -> None:
        super().__init__()
        self.kernels, self.size = whole_number("kernels", kernels), whole_number("size", size, 2)
        self.learnable = flag("learnable", learnable)
        taps, corner = torch.zeros(kernels, size, size), slice(size // 2 - 1, size // 2 + 1)
        taps[:, corner, corner] = torch.tensor([[1.0, -1], [-1, 1]])
        if learnable:
            scatter = torch.randn(taps.shape, generator=torch.Generator().manual_seed(0), device="cpu")
            self.taps = nn.Parameter(taps + _SCATTER * scatter.to(taps))
        else:
            self.register_buffer("taps", taps)
        self.softness, self.noise, self.exponent, self.share = (
            Constant(start, learnable, shape=(kernels,)) for start in (0.3, 1.0, 0.3, 1 / kernels)
        )
        self.correction = Constant(1.0, learnable, shape=(kernels,))
        self.length = Constant(1.0, learnable, steps=STEPS)

    @property
    def kernel(self) -> Tensor:
        """The kernels, `(kernels, size, size)`."""
        return self.taps - self.taps.mean((1, 2), keepdim=True)

    def penalty(self, like: Tensor) -> Penalty:
        """The penalty's numbers, with the type and device of `like`."""
        constants = self.softness, self.noise, self.exponent, self.share, self.correction
        return Penalty._make(constant(like).expand(self.kernels) for constant in constants)

    def forward(self, image: Tensor) -> Tensor:
        """Convolve the last two axes with each kernel, without padding.

        Args:
            image: `(*batch, H, W)`.

        Returns:
            The responses, `(*batch, kernels, H − size + 1, W − size + 1)`.
        """
        with full_precision(image):
            image = as_float("image", image)
            kernels = self.kernel.to(image).flip(1, 2)[:, None]
            responses = functional.conv2d(image.reshape(-1, 1, *image.shape[-2:]), kernels)
            return responses.reshape(*image.shape[:-2], *responses.shape[1:])

    def extra_repr(self) -> str:
        return f"{self.kernels}, size={self.size}, learnable={self.learnable}"
