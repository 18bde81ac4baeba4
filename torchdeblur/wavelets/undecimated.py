"""The undecimated wavelet transform."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .frame import Bands, Frame, filter_bank


class Undecimated(Frame):
    """The translation-invariant tight frame of an orthogonal wavelet, circular, in any number of axes.

    Each level has 2ᵈ − 1 bands of the image's own shape. It is computed by shifts and sums.
    """

    def __init__(self, wavelet: str = "haar", levels: int = 4) -> None:
        super().__init__(levels)
        self.low, self.high = (tuple(tap * 0.5**0.5 for tap in taps) for taps in filter_bank(wavelet))

    def gain(self, level: int, dims: int) -> float:
        return 2 ** (-(level + 1) * dims / 2)

    def analyse(self, image: Tensor) -> Bands:
        details = []
        for level in range(self.levels):
            parts = [image]
            for axis in range(1, image.ndim):
                parts = [half for part in parts for half in self._split(part, axis, 2**level)]
            image = parts[0]
            details.append(torch.stack(parts[1:], 1))
        return Bands(tuple(details), image)

    def synthesise(self, bands: Bands, shape: Sequence[int]) -> Tensor:
        image = bands.coarse
        for level in reversed(range(self.levels)):
            parts = [image, *bands.details[level].unbind(1)]
            for axis in reversed(range(1, image.ndim)):
                pairs = zip(parts[::2], parts[1::2], strict=True)
                parts = [self._join(low, high, axis, 2**level) for low, high in pairs]
            image = parts[0]
        return image

    def _split(self, image: Tensor, axis: int, gap: int) -> tuple[Tensor, Tensor]:
        if len(self.low) == 2:
            low = image.lerp(image.roll(-gap, axis), 0.5)
            return low, image - low
        low, high = image * self.low[0], image * self.high[0]
        for tap in range(1, len(self.low)):
            shifted = image.roll(-tap * gap, axis)
            low, high = low.add(shifted, alpha=self.low[tap]), high.add(shifted, alpha=self.high[tap])
        return low, high

    def _join(self, low: Tensor, high: Tensor, axis: int, gap: int) -> Tensor:
        if len(self.low) == 2:
            return (low + high).lerp((low - high).roll(gap, axis), 0.5)
        image = (low * self.low[0]).add(high, alpha=self.high[0])
        for tap in range(1, len(self.low)):
            image = image + (low * self.low[tap]).add(high, alpha=self.high[tap]).roll(tap * gap, axis)
        return image
