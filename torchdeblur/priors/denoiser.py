"""A small network that removes white noise of a known level."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._utils.checks import one_of, whole_number
from .._utils.devices import has_bfloat16, resident
from .._utils.limits import MOST_BLOCKS
from .._utils.tracing import readable, untracked

# A frame of more pixels than this is denoised in tiles of about this side, with the same result. That bounds
# the memory that the features take, and on a CPU they stay in the cache.
_LARGE = 2**22
_TILE = 768
# Orthonormal colour axes: grey, red against blue, and green against magenta. Independent noise keeps its
# level along each, and the weak chroma has weights of its own, which Adam trains as fast as those of the
# luma.
_OPPONENT = ((3**-0.5,) * 3, (2**-0.5, 0, -(2**-0.5)), (6**-0.5, -2 * 6**-0.5, 6**-0.5))


class Convolution(nn.Module):
    """A convolution without bias. Its weight is kept as a matrix, the shape that Muon optimises.

    A `size` of 3 keeps the resolution, and 2 halves it. 1 doubles it, with `outputs` for a block of side 2.
    """

    def __init__(
        self, inputs: int, outputs: int, size: int, gain: float, generator: torch.Generator, dims: int
    ) -> None:
        super().__init__()
        self.size, self.dims = size, dims
        weight = torch.randn(outputs, size**dims * inputs, generator=generator, device="cpu")
        self.weight = nn.Parameter(weight * gain / (size**dims * inputs) ** 0.5)

    def forward(self, features: Tensor) -> Tensor:
        """Convolve, in the type of the features."""
        weight = self.weight.to(features.dtype)
        if self.size == 1:
            transposed = functional.conv_transpose2d if self.dims == 2 else functional.conv_transpose3d
            return transposed(features, self._kernels(weight.T.contiguous(), 2), stride=2)
        convolve = functional.conv2d if self.dims == 2 else functional.conv3d
        stride, padding = (2, 0) if self.size == 2 else (1, 1)
        return convolve(features, self._kernels(weight, self.size), stride=stride, padding=padding)

    def _kernels(self, matrix: Tensor, side: int) -> Tensor:
        return matrix.unflatten(1, (*[side] * self.dims, -1)).movedim(-1, 1)


class Denoiser(nn.Module):
    """A residual U-Net on 2×2 blocks of pixels, with the noise level as one more channel.

    It has no bias, so scaling the image and the level scales the result.

    Args:
        widths: The channels at half the resolution, at a quarter, and so on.
        blocks: The residual blocks at each resolution, on the way down and again on the way up.
        channels: 3 for a network that denoises red, green and blue together.
        dims: 3 for a network that denoises grey volumes, in blocks of 2×2×2.

    Attributes:
        precision: The type that the convolutions run in; by default the image's. `"auto"` is bfloat16 where
            the hardware has it and no gradient is needed. It is not a setting, and is never saved.

    Raises:
        ValueError: A width or `blocks` is below 1, or `channels` is neither 1 nor 3, or is 3 for volumes.

    Shape:
        - image, output: `(B, C, *space)`, whose planes are denoised one by one; or `(B, H, W)` with a mean
          near zero. A colour network takes `(B, 3, H, W)` as colour, and anything else as grey planes.
          With `dims=3`, read volumes for planes.
        - level: `(B,)`.

    References:
        Zhang et al. (2021), [Plug-and-play image restoration with deep denoiser
        prior](https://arxiv.org/abs/2008.13751), for the bias-free U-Net with a noise level map.

        Mohan et al. (2020), [Robust and interpretable blind image denoising via bias-free convolutional
        neural networks](https://arxiv.org/abs/1906.05478).

    Examples:
        A new network is untrained, but is scale-equivariant with any weights.

        >>> denoiser = Denoiser(widths=(8, 16))
        >>> image, level = torch.eye(16)[None], torch.tensor([0.1])
        >>> torch.allclose(denoiser(10 * image, 10 * level), 10 * denoiser(image, level), atol=1e-4)
        True
    """

    def __init__(
        self, widths: Sequence[int] = (48, 80, 112), blocks: int = 1, channels: int = 1, dims: int = 2
    ) -> None:
        super().__init__()
        self.dims = one_of("dims", dims, (2, 3))
        self.channels = one_of("channels", channels, (1, 3) if dims == 2 else (1,))
        self.channelwise = channels == 1
        self.widths = tuple(whole_number("widths", width) for width in widths)
        self.blocks = whole_number("blocks", blocks, most=MOST_BLOCKS)
        self.precision: torch.dtype | Literal["auto"] | None = None
        layer, block = partial(Convolution, generator=torch.Generator().manual_seed(0), dims=dims), 2**dims

        def stage(width: int, count: int) -> nn.ModuleList:
            return nn.ModuleList(layer(width, width, 3, gain) for gain in (1.4, 0.3) * count)

        pairs = list(zip(self.widths, self.widths[1:], strict=False))
        self.head = layer(block * channels + 1, self.widths[0], 3, 1)
        self.encoders = nn.ModuleList(stage(fine, blocks) for fine, _ in pairs)
        self.downs = nn.ModuleList(layer(fine, coarse, 2, 1) for fine, coarse in pairs)
        self.bottom = stage(self.widths[-1], 2 * blocks)
        self.ups = nn.ModuleList(layer(coarse, block * fine, 1, 0.5) for fine, coarse in pairs)
        self.decoders = nn.ModuleList(stage(fine, blocks) for fine, _ in pairs)
        self.tail = layer(self.widths[0], block * channels, 3, 0.02)

    def forward(self, image: Tensor, level: float | Tensor) -> Tensor:
        """Denoise a batch.

        Args:
            image: Images `(B, C, *space)`, or `(B, H, W)` with a mean near zero.
            level: The standard deviation of the noise in each sample.

        Returns:
            The denoised images, in the same shape.
        """
        level = level.to(image) if isinstance(level, Tensor) else image.new_full((len(image),), level)
        dims = self.dims
        if image.ndim == dims + 1:
            # The same noise in three channels is √3 times as strong along the grey axis as independent noise.
            grey = image[:, None].expand(-1, self.channels, *[-1] * dims)
            return self._tiled(grey, level * math.sqrt(self.channels)).mean(1)
        mean = image.mean(tuple(range(-dims, 0)), keepdim=True)
        if image.ndim == dims + 2 and image.shape[1] == self.channels:
            return self._tiled(image - mean, level.flatten()) + mean
        levels = level.reshape(-1, *[1] * (image.ndim - dims - 1)).expand(image.shape[:-dims])
        return self((image - mean).flatten(0, -dims - 1), levels.flatten()).reshape(image.shape) + mean

    def _tiled(self, image: Tensor, level: Tensor) -> Tensor:
        height, width = image.shape[-2:]
        if not readable(image) or height * width <= _LARGE:
            return self._whole(image, level)
        rows = []
        for down, kept_down in self._spans(height):
            row = [
                self._whole(image[..., down, across], level)[..., kept_down, kept]
                for across, kept in self._spans(width)
            ]
            rows.append(torch.cat(row, -1))
        return torch.cat(rows, -2)

    def _spans(self, length: int) -> Iterator[tuple[slice, slice]]:
        """Windows along an axis that start on the coarsest grid, and the part of each that is exact."""
        block = 2 ** len(self.widths)
        # Each resolution has 4 convolutions for each block, and the finest has the head and the tail too.
        reach = 4 * self.blocks * (2 * block - 2) + 4
        rim = block * (math.ceil(reach / block) + 1)
        side = block * math.ceil(length / math.ceil(length / _TILE) / block)
        for start in range(0, length, side):
            first = max(start - rim, 0)
            yield slice(first, start + side + rim), slice(start - first, start - first + side)

    def _whole(self, image: Tensor, level: Tensor) -> Tensor:
        shape, block, dtype = image.shape[2:], 2 ** len(self.widths), self._precision_for(image)
        padded = functional.pad(
            image, [n for side in shape[::-1] for n in (0, -side % block)], mode="replicate"
        )
        features = functional.pixel_unshuffle(self._turned(padded), 2) if self.dims == 2 else _fold(padded)
        # Scale up the noise level, which is small relative to the image, so that its weights train faster.
        levels = 4 * level.reshape(-1, 1, *[1] * self.dims).expand_as(features[:, :1])
        features = torch.cat([features, levels], 1).movedim(1, -1).contiguous().movedim(-1, 1)
        features, skips = self.head(features.to(dtype)), []
        for encoder, down in zip(self.encoders, self.downs, strict=True):
            skips.append(_residual(encoder, features))
            features = down(skips[-1])
        features = _residual(self.bottom, features)
        for decoder, up in zip(self.decoders[::-1], self.ups[::-1], strict=True):
            features = _residual(decoder, up(features).add_(skips.pop()))
        change = self.tail(features).to(image.dtype)
        change = functional.pixel_shuffle(change, 2) if self.dims == 2 else _unfold(change)
        frame: Any = (..., *map(slice, shape))
        return image + self._turned(change, back=True)[frame]

    def _precision_for(self, image: Tensor) -> torch.dtype:
        if self.precision != "auto":
            return self.precision or image.dtype
        lowered = image.dtype == torch.float32 and has_bfloat16(image.device)
        return torch.bfloat16 if lowered and untracked(image, self.head.weight) else image.dtype

    def _turned(self, image: Tensor, *, back: bool = False) -> Tensor:
        if self.channels == 1:
            return image
        axes = resident(image, tuple, _OPPONENT)
        return ((axes.T if back else axes) @ image.flatten(2)).reshape(image.shape)


def _residual(stage: nn.Module, features: Tensor) -> Tensor:
    layers = list(stage.children())
    for first, second in zip(layers[::2], layers[1::2], strict=True):
        features = second(first(features).relu_()).add_(features)
    return features


def _fold(features: Tensor) -> Tensor:
    """Blocks of side 2 into channels, staying channels-last, where convolutions are fastest."""
    dims, (batch, channels, *space) = features.ndim - 2, features.shape
    blocks = features.movedim(1, -1).reshape(batch, *(n for side in space for n in (side // 2, 2)), channels)
    order = (0, *range(1, 2 * dims, 2), *range(2, 2 * dims + 1, 2), 2 * dims + 1)
    return blocks.permute(order).flatten(dims + 1).movedim(-1, 1)


def _unfold(features: Tensor) -> Tensor:
    dims, (batch, _, *space) = features.ndim - 2, features.shape
    blocks = features.movedim(1, -1).unflatten(-1, (*[2] * dims, -1))
    order = (0, *(axis + part for axis in range(1, dims + 1) for part in (0, dims)), 2 * dims + 1)
    return blocks.permute(order).reshape(batch, *(2 * side for side in space), -1).movedim(-1, 1)


def set_precision(module: nn.Module, precision: torch.dtype | Literal["auto"] | None) -> None:
    """Set `Denoiser.precision` in every denoiser of a module."""
    for network in module.modules():
        if isinstance(network, Denoiser):
            network.precision = precision
