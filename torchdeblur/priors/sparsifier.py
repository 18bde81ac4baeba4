"""Kernels that make an image sparse, and their training on a class of images."""

from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._utils.batch import probe
from .._utils.checks import flag, one_of, positive, whole_number
from .._utils.conversions import as_float, as_tensor
from .._utils.errors import InputError
from .._utils.tracing import full_precision, readable
from ..operators.fourier import fast_size, pad
from .newton import full_direction, step_length
from .quasi_likelihood import SOFTNESS, QuasiLikelihood, Signal, log_gain, magnitude, penalty, response

Kind = Literal["corner", "tv", "identity"]

# A trainable kernel starts from differences [1, −0.8]: the DFT of [1, −1] has zeros, where the logarithm in ℓ
# diverges.
_LEAK = 0.8
# A corner response below this fraction of the mean intensity is rounding error.
_FLAT = 1e-6


class Sparsifier(nn.Module):
    """A kernel t for which t ∗ x is sparse. It commutes with a blur, so `QML` can work on t ∗ y.

    Args:
        kind: `"corner"` is [1, −1] along both axes. `"tv"` is the complex kernel ∂ₓ + i ∂ᵧ, whose
            magnitude is the total variation. `"identity"` suits a source that is sparse already.
        size: The side of a kernel that is to be trained. Its differences start as [1, −0.8], as in
            `fit`, because `loss` takes the logarithm of the kernel's DFT.
        smoothing: Convolve with [s, 1, s] along both axes, for noisy input; 0.15 suits 8-bit images.
        learnable: Make the kernel a parameter.

    Attributes:
        kernel: `(1, k, k)`, or `(2, k, k)` for the real and imaginary parts of a complex kernel.

    Raises:
        ValueError: `kind` is unknown, `size` is smaller than that kind's kernel, or `smoothing` is negative.

    Shape:
        - Input: `(*batch, H, W)`.
        - Output: `(*batch, H − k + 1, W − k + 1)`.

    References:
        Bronstein, Bronstein, Zibulevsky and Zeevi (2005), section IV of
        [Blind deconvolution of images using optimal sparse representations](https://scholar.google.com/scholar?q=Blind+deconvolution+of+images+using+optimal+sparse+representations)

    Examples:
        A square of 16 pixels is reduced to its 4 corners.

        >>> import torch, torchdeblur as td
        >>> block = torch.zeros(8, 8)
        >>> block[2:6, 2:6] = 1
        >>> int(td.Sparsifier("corner")(block).count_nonzero())
        4
    """

    kernel: Tensor

    def __init__(
        self,
        kind: Kind = "corner",
        *,
        size: int | None = None,
        smoothing: float = 0.0,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.kind = one_of("kind", kind, ("corner", "tv", "identity"))
        self.smoothing = positive("smoothing", smoothing, or_zero=True)
        self.learnable = flag("learnable", learnable)
        kernel = _named(kind, 1.0 if size is None else _LEAK, self.smoothing)
        side = kernel.shape[-1]
        self.size = None if size is None else whole_number("size", size, side)
        if self.size is not None:
            kernel = pad(kernel, [(self.size - side + 1) // 2] * 2, [self.size] * 2)
        if learnable:
            self.kernel = nn.Parameter(kernel)
        else:
            self.register_buffer("kernel", kernel)

    @classmethod
    def from_kernel(cls, kernel: Any, *, learnable: bool = False) -> "Sparsifier":
        """Build a sparsifier from a given kernel.

        Args:
            kernel: A 2-D kernel, real or complex.
            learnable: Make the kernel a parameter.

        Returns:
            The sparsifier, its kernel zero-padded to a square of side at least 2.

        Raises:
            ValueError: `kernel` is not 2-D, is not finite, or is all zeros.
        """
        values = torch.as_tensor(kernel).detach()
        if values.ndim != 2 or not values.isfinite().all() or not values.any():
            raise InputError(f"kernel must be 2-D, finite and not all zeros, got shape {tuple(values.shape)}")
        parts = torch.stack([values.real, values.imag]) if values.is_complex() else values[None]
        size = max(2, *values.shape)
        made = cls("tv" if values.is_complex() else "corner", size=size, learnable=learnable).to(
            values.device
        )
        made.load_state_dict({"kernel": pad(parts, (0, 0), (size, size))})
        return made

    @classmethod
    def fit(
        cls, images: Tensor, size: int = 5, *, sigma: float | Tensor | None = None, iterations: int = 40
    ) -> "Sparsifier":
        """The kernel that minimises `loss` on sharp images of one class, by Newton's method.

        It outperforms the corner detector on a homogeneous class, such as the pages of one book, and is
        often worse on a mixed one. Compare the two on held-out images.

        Args:
            images: Sharp images, `(N, C, H, W)`.
            size: The side of the kernel.
            sigma: The standard deviation of noise to add first, in the units of the images. A tensor
                gives a level for each pixel, such as `(images / photons).sqrt()` for photon noise.
            iterations: The number of Newton steps.

        Returns:
            A sparsifier with the fitted kernel, `(1, size, size)`.

        Raises:
            ValueError: The images are not 4-D, not finite, smaller than the kernel, or without corners.
        """
        size = whole_number("size", size, 2)
        with torch.no_grad(), full_precision(images):
            images = _checked(images, size)
            if sigma is not None:
                level = positive("sigma", sigma, or_zero=True) if not isinstance(sigma, Tensor) else sigma
                images = images + as_tensor("sigma", level).to(images) * probe(images[None])[0]
            scaled, useful = _scaled(images)
            if not useful.any():
                raise InputError("images have no corners to learn from: they are constant along an axis")
            signal = _signal(scaled, useful, size)
            kernel = cls(size=size).kernel.to(images)
            for _ in range(whole_number("iterations", iterations)):
                likelihood = QuasiLikelihood.at(signal, kernel, kernel.new_full((), SOFTNESS))
                gradient = likelihood.gradient()
                direction = full_direction(likelihood, gradient, False)
                length = step_length(likelihood, gradient, direction, stable=False)
                if not length:
                    break
                kernel = kernel + length * direction
        return cls.from_kernel(kernel[0])

    def forward(self, image: Tensor) -> Tensor:
        """Convolve the last two axes with the kernel, without padding.

        Args:
            image: `(*batch, H, W)`.

        Returns:
            t ∗ image, `(*batch, H − k + 1, W − k + 1)`; complex if the kernel is.

        Raises:
            ValueError: `image` is smaller than the kernel.
        """
        with full_precision(image):
            parts = _convolved(as_float("image", image), self.kernel)
            return torch.complex(*parts.unbind(-3)) if len(self.kernel) == 2 else parts.squeeze(-3)

    def loss(self, images: Tensor) -> Tensor:
        """The paper's equation (14), −mean log|DFT t| + mean φ(t ∗ x).

        Each image is first divided by its mean corner response, so that all have equal weight; one with no
        corners is excluded.

        Args:
            images: Sharp images x, `(N, C, H, W)`.

        Returns:
            A scalar, differentiable in the kernel and the images.

        Raises:
            ValueError: The images are not 4-D, not finite, or smaller than the kernel.
        """
        with full_precision(images):
            scaled, useful = _scaled(_checked(images, self.kernel.shape[-1]))
            each = (
                penalty(magnitude(_convolved(scaled, self.kernel)), scaled.new_full((), SOFTNESS))
                .flatten(1)
                .mean(1)
            )
            spectra = response(self.kernel.to(scaled))
            real, imaginary = spectra[0], 1j * spectra[1:].sum(0)
            # The DFT of a complex kernel has R + iI on one half of the grid, and R − iI on the other.
            gain = (log_gain(real + imaginary) + log_gain(real - imaginary)) / 2
            return (each * useful).sum() / useful.sum().clamp_min(1) - gain

    def extra_repr(self) -> str:
        return f"{self.kind!r}, size={self.size}, smoothing={self.smoothing:g}, learnable={self.learnable}"


def _named(kind: str, leak: float, smoothing: float) -> Tensor:
    def line(*taps: float) -> Tensor:
        values = torch.tensor(taps)
        if not smoothing:
            return values
        side = functional.pad(values, (2, 0)) + functional.pad(values, (0, 2))
        return functional.pad(values, (1, 1)) + smoothing * side

    difference, still = line(1.0, -leak), line(1.0, 0.0)
    pairs = {
        "corner": [(difference, difference)],
        "tv": [(still, difference), (difference, still)],
        "identity": [(line(1.0), line(1.0))],
    }
    return torch.stack([torch.outer(*pair) for pair in pairs[kind]])


def _convolved(image: Tensor, kernel: Tensor) -> Tensor:
    """The valid convolution with each part of a kernel, the parts on the third axis from the end."""
    if image.ndim < 2 or min(image.shape[-2:]) < kernel.shape[-1]:
        raise InputError(
            f"an image of shape {tuple(image.shape)} is smaller than the kernel, of side {kernel.shape[-1]}"
        )
    parts = functional.conv2d(image.reshape(-1, 1, *image.shape[-2:]), kernel.to(image).flip(1, 2)[:, None])
    return parts.reshape(*image.shape[:-2], *parts.shape[1:])


def _checked(images: Tensor, size: int) -> Tensor:
    images = as_float("images", images)
    if images.ndim != 4 or not images.numel() or min(images.shape[-2:]) < max(size, 2):
        raise InputError(
            f"images must be (N, C, H, W) and no smaller than the kernel, of side {size}; "
            f"got shape {tuple(images.shape)}"
        )
    if readable(images) and not images.isfinite().all():
        raise InputError("images must be finite, but hold NaN or infinite values")
    return images


def _scaled(images: Tensor) -> tuple[Tensor, Tensor]:
    """Each image over its mean corner response, and 1 for each image that has one."""
    level = images.diff(dim=2).diff(dim=3).abs().mean((1, 2, 3), keepdim=True)
    useful = level > _FLAT * images.abs().mean((1, 2, 3), keepdim=True)
    return images / torch.where(useful, level, 1), useful.flatten().to(images.dtype)


def _signal(images: Tensor, useful: Tensor, size: int) -> Signal:
    """All images as the channels of one sample, weighted where the kernel lies wholly inside."""
    shape = [fast_size(length) for length in images.shape[-2:]]
    inner = useful[:, None, None, None].expand(*images.shape[:2], *(n - size + 1 for n in images.shape[-2:]))
    values, valid = pad(images, (0, 0), shape), pad(inner, [(size - 1) // 2] * 2, shape)
    return Signal.of(values.reshape(1, -1, 1, *shape), valid.reshape(1, -1, 1, *shape))
