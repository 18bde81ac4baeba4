"""The base class of the classical denoisers."""

import torch
from torch import Tensor, nn

from .._utils.checks import flag
from .._utils.conversions import as_float
from .._utils.errors import InputError
from .._utils.tracing import full_precision
from ..core.batch import restore_layout
from ..core.inputs import prepare_planes
from ..noise import scale_of
from ..noise.robust import robust_std
from ..operators.canvas import fill


class WhiteNoiseDenoiser(nn.Module):
    """A filter for white Gaussian noise in 2-D images. Subclasses implement `detail` and `denoise`."""

    channelwise = True

    def __init__(self, *, learnable: bool = False) -> None:
        super().__init__()
        self.learnable = flag("learnable", learnable)

    def detail(self, image: Tensor) -> Tensor:
        """A high-pass filter of `(samples, H, W)` that keeps the variance of white noise."""
        raise NotImplementedError

    def denoise(self, image: Tensor, sigma: Tensor) -> Tensor:
        """Filter a normalised batch `(samples, H, W)`, given the noise level `(samples, 1, 1)`."""
        raise NotImplementedError

    def forward(self, image: Tensor, sigma: float | Tensor | None = None) -> Tensor:
        """Denoise an image or a batch.

        Args:
            image: The last two axes are space, and the others a batch of independent samples. NaN and
                infinite pixels are filled in.
            sigma: The standard deviation of the noise, as a number or one for each sample; when
                left out, it is estimated from the median of the finest detail.

        Returns:
            The denoised image, in the shape and units of `image`.

        Raises:
            TypeError: `image` is not a real tensor.
            ValueError: `image` has fewer than two axes, or `sigma` is negative or does not
                broadcast to the batch axes.

        Shape:
            - image, output: `(*batch, H, W)`.
            - sigma: broadcastable to `(*batch,)`, or `(B,)` for an image `(B, C, *space)`. A volume is
              denoised plane by plane.
        """
        with full_precision(image):
            values = as_float("image", image)
            if values.ndim < 2 or 0 in values.shape[-2:]:
                raise InputError(f"image must be (..., H, W), got shape {tuple(values.shape)}")
            batch, layout = prepare_planes(image, sigma)
            if not batch.observed.shape[0]:
                return values.to(layout.dtype)
            scale = scale_of(batch.observed, batch.mask)
            noisy = fill(batch.observed / scale, batch.mask)
            level = self._sigma(noisy) if batch.sigma is None else batch.sigma / scale
            return restore_layout(self.denoise(noisy, level) * scale, layout)

    def _sigma(self, image: Tensor) -> Tensor:
        detail = self.detail(image).flatten(1)
        if not detail.shape[1]:
            return torch.zeros_like(image[:, :1, :1])
        return robust_std(detail)[:, None, None]
