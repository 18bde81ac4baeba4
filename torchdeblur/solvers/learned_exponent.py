"""An exponent for each step that follows the noise and the blur."""

import torch
from torch import Tensor, nn

from .._utils.checks import whole_number
from .._utils.limits import MOST_ITERATIONS

_WIDTH = 16
# The middle of the logarithms of the two conditions, and how far from it they are told apart.
_CENTRE, _RANGE = -3.0, 2.5


class LearnedExponent(nn.Module):
    """An exponent rule that plans a run of a fixed length from the noise level and the width of the blur.

    On clean data it takes long steps, far above 2, and on noisy data short ones, so that a run ends near its
    best image without a stopping rule. Give the solver a `limit`, which makes long steps safe. A new one has
    q = 1.5 throughout; `td.load("aalr-rule")` is trained.

    Args:
        steps: The length of the run. After it q is 0, so the image stays as it is.

    Shape:
        The ratios and q are `(samples,)`, and `conditions` is `(samples, 2)`.

    Examples:
        >>> import torch, torchdeblur as td
        >>> solver = td.AALR(4, exponent=td.LearnedExponent(3), limit=1)
        >>> solver.solve(torch.rand(16, 16), td.psf.gaussian(1)).history["q"]
        tensor([1.5000, 1.5000, 1.5000, 0.0000])
    """

    reads_conditions = True

    def __init__(self, steps: int = 12) -> None:
        super().__init__()
        self.steps = whole_number("steps", steps, most=MOST_ITERATIONS)
        generator = torch.Generator().manual_seed(0)
        self.hidden = nn.Parameter(torch.randn(3, _WIDTH, generator=generator, device="cpu"))
        self.output = nn.Parameter(torch.zeros(steps, _WIDTH + 1))

    def forward(self, ratio: Tensor, first_ratio: Tensor, index: int, conditions: Tensor) -> Tensor:
        """The exponent of each sample.

        Args:
            ratio: Unused, as is `first_ratio`; see `ExponentRule`.
            index: The number of steps taken so far.
            conditions: The logarithms of the noise over the contrast, and of the sum of the PSF's squares.
        """
        hidden, output = self.hidden.to(ratio), self.output[min(index, self.steps - 1)].to(ratio)
        inputs = (conditions - _CENTRE).clamp(-_RANGE, _RANGE) / 2
        units = torch.addmm(hidden[-1], inputs, hidden[:-1]).tanh()
        return 1.5 * (index < self.steps) * (units @ output[:-1] / _WIDTH**0.5 + output[-1]).exp()
