"""Rules that shrink wavelet coefficients: the denoising step of `BOA`."""

from typing import Protocol

import torch
from torch import Tensor, nn

from .._utils.batch import TINY, soft_threshold
from .._utils.checks import positive
from .._utils.errors import InputError


class ShrinkageRule(Protocol):
    """The protocol of a custom `BOA(prior=...)`: a module or function that shrinks wavelet coefficients.

    If it also has `penalty(coefficients, sigma)`, which gives −2σ² log p(θ) for each coefficient, the
    objective appears in the history.

    Shape:
        - coefficients, previous, output: `(samples, bands, *space)`.
        - sigma: broadcastable to `coefficients`.

    Examples:
        The garrote, written as a function, gives the result of the built-in prior.

        >>> import torchdeblur as td
        >>> def garrote(coefficients, sigma, previous):
        ...     return coefficients * (1 - 3 * sigma**2 / coefficients**2).clamp_min(0)
        >>> image, psf = torch.ones(32, 32).tril(), td.psf.box(3)
        >>> ours, theirs = (td.BOA(3, prior=rule)(image, psf, sigma=0.05) for rule in (garrote, "garrote"))
        >>> torch.allclose(ours, theirs, atol=1e-3)
        True
    """

    def __call__(self, coefficients: Tensor, sigma: Tensor, previous: Tensor) -> Tensor:
        """Shrink the coefficients of one level.

        Args:
            coefficients: One level's bands, `(samples, bands, *space)`, scaled as those of an orthogonal
                transform are. Complex coefficients come as their magnitudes.
            sigma: The noise level, which broadcasts against them.
            previous: The same coefficients before this step, for a rule that majorises its penalty there.

        Returns:
            The shrunk coefficients, in the same shape.
        """


class Garrote(nn.Module):
    """The non-negative garrote, θ = max(φ² − 3σ², 0) / φ, a shrinkage rule with no free parameter.

    Shape:
        - coefficients, output: any shape.
        - sigma: broadcastable to `coefficients`.

    References:
        Figueiredo and Nowak (2001),
        [Wavelet-based image estimation: an empirical Bayes approach](https://scholar.google.com/scholar?q=Wavelet-based+image+estimation+an+empirical+Bayes+approach)

    Examples:
        Coefficients below √3 σ become zero, and large ones are nearly unbiased.

        >>> noisy = torch.tensor([1.0, 2.0, 10.0])
        >>> Garrote()(noisy, torch.tensor(1.0), noisy)
        tensor([0.0000, 0.5000, 9.7000])
    """

    def forward(self, coefficients: Tensor, sigma: Tensor, previous: Tensor) -> Tensor:
        """Shrink coefficients; see `ShrinkageRule`.

        Args:
            coefficients: The noisy coefficients φ.
            sigma: The standard deviation of their noise.
            previous: Unused.

        Returns:
            The shrunk coefficients θ.
        """
        floor = 3 * sigma.square()
        return torch.addcdiv(
            coefficients, coefficients * floor, torch.maximum(coefficients.square(), floor), value=-1
        )

    def penalty(self, coefficients: Tensor, sigma: Tensor) -> Tensor:
        """The penalty P for which the rule minimises (θ − φ)² + P(θ).

        Args:
            coefficients: θ.
            sigma: The standard deviation of the noise.

        Returns:
            P(θ) for each coefficient.
        """
        ratio = coefficients.abs() / (12**0.5 * sigma)
        return 6 * sigma.square() * (ratio / (ratio + (1 + ratio.square()).sqrt()) + ratio.asinh())


class GeneralisedGaussian(nn.Module):
    """The prior p(θ) ∝ exp(−τ |θ|ᵖ / 2), for 0 < p ≤ 2.

    p = 2 is linear and p = 1 is the soft threshold. For any other p the penalty is majorised at the previous
    coefficients: by a parabola if p > 1, and by a multiple of |θ| if p < 1, where a zero stays zero.

    Args:
        p: The exponent.
        tau: τ, in normalised units. One for grey levels converts as τ · (twice the mean grey level)ᵖ.
            The default is the paper's 0.35 at p = 0.7, scaled with p to suit natural images.

    Raises:
        ValueError: `p` is not in (0, 2], or `tau` is not positive.

    Shape:
        - coefficients, previous, output: any one shape.
        - sigma: broadcastable to `coefficients`.

    References:
        Figueiredo and Nowak (2005),
        [A bound optimization approach to wavelet-based image deconvolution](https://scholar.google.com/scholar?q=A+bound+optimization+approach+to+wavelet-based+image+deconvolution)

    Examples:
        p = 1 thresholds at σ²τ / 2, and p = 2 divides by 1 + σ²τ.

        >>> noisy, sigma = torch.tensor([0.25, 1.0, 4.0]), torch.tensor(1.0)
        >>> GeneralisedGaussian(p=1, tau=1)(noisy, sigma, noisy).tolist()
        [0.0, 0.5, 3.5]
        >>> GeneralisedGaussian(p=2, tau=1)(noisy, sigma, noisy).tolist()
        [0.125, 0.5, 2.0]
    """

    def __init__(self, p: float = 0.7, tau: float | None = None) -> None:
        super().__init__()
        self.p = positive("p", p)
        if self.p > 2:
            raise InputError(f"p must be above 0 and at most 2, got {p}")
        self.tau = 16 * 3 ** (self.p - 0.7) if tau is None else positive("tau", tau)

    def forward(self, coefficients: Tensor, sigma: Tensor, previous: Tensor) -> Tensor:
        """Shrink coefficients; see `ShrinkageRule`.

        Args:
            coefficients: The noisy coefficients.
            sigma: The standard deviation of their noise.
            previous: The previous iterate, at which the penalty is majorised. Unused if p is 1 or 2.

        Returns:
            The shrunk coefficients.
        """
        weight = sigma.square() * (self.tau * self.p / 2)
        if self.p == 2:
            return coefficients / (1 + weight)
        if self.p == 1:
            return soft_threshold(coefficients, weight)
        logarithm = (previous.abs() + TINY).log()
        if self.p < 1:
            return soft_threshold(coefficients, weight * ((self.p - 1) * logarithm).exp())
        freedom = ((2 - self.p) * logarithm).exp()
        return coefficients * freedom / (freedom + weight)

    def penalty(self, coefficients: Tensor, sigma: Tensor) -> Tensor:
        """The penalty −2σ² log p(θ), up to a constant.

        Args:
            coefficients: θ.
            sigma: The standard deviation of the noise.

        Returns:
            σ² τ |θ|ᵖ for each coefficient.
        """
        return sigma.square() * self.tau * coefficients.abs() ** self.p
