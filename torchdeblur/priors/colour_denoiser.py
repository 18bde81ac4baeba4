"""A colour denoiser that spends most of its work on the luma, where a photograph's detail is."""

import math

from torch import Tensor, nn

from .._utils.errors import InputError
from .denoiser import Denoiser

_ROOT_3 = math.sqrt(3)


class ColourDenoiser(nn.Module):
    """A grey network on the luma, then a small colour network that takes the clean luma as its guide.

    Like `Denoiser` it has no bias, so scaling the image and the level scales the result.

    Args:
        luma: A grey `Denoiser`; a new one by default.
        colour: A `Denoiser` of 3 channels; by default a new one, with a sixth of the grey one's work.

    Raises:
        ValueError: Either is not a `Denoiser` of that many channels.

    Shape:
        - image, output: `(B, 3, H, W)`. Any other shape goes to `luma` alone, as grey planes.
        - level: `(B,)`.

    References:
        [Zhang et al. (2021)](https://arxiv.org/abs/2008.13751)

    Examples:
        >>> import torch
        >>> denoiser, image = ColourDenoiser(), torch.eye(16).expand(1, 3, 16, 16)
        >>> torch.allclose(denoiser(10 * image, 1.0), 10 * denoiser(image, 0.1), atol=1e-4)
        True
    """

    channels = 3
    channelwise = False

    def __init__(self, luma: Denoiser | None = None, colour: Denoiser | None = None) -> None:
        super().__init__()
        self.luma = Denoiser() if luma is None else luma
        self.colour = Denoiser((16, 32, 48), channels=3) if colour is None else colour
        for name, network, channels in (("luma", self.luma, 1), ("colour", self.colour, 3)):
            if not isinstance(network, Denoiser) or network.channels != channels:
                raise InputError(f"{name} must be a td.priors.Denoiser with channels={channels}")

    def forward(self, image: Tensor, level: float | Tensor) -> Tensor:
        """Denoise a batch.

        Args:
            image: Colour images `(B, 3, H, W)`, or grey ones as `Denoiser` takes them.
            level: The standard deviation of the noise in each channel of each sample.

        Returns:
            The denoised images, in the same shape.
        """
        if image.ndim != 4 or image.shape[1] != 3:
            # DDP wants a gradient for every parameter.
            idle = sum(
                0 * one.flatten()[0].to(image) for one in self.colour.parameters() if one.requires_grad
            )
            return self.luma(image, level) + idle
        # Along this unit axis, independent noise keeps its level.
        grey = image.sum(1, keepdim=True) / _ROOT_3
        return self.colour(image + (self.luma(grey, level) - grey) / _ROOT_3, level)
