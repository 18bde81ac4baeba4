"""What a survey means for the data and for their result. Both are corrected a window at a time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils.messages import note, warn
from ...core.inputs import like_image
from ..arrays import pixelwise
from ..observation import Observation
from .patches import Patch, patched
from .survey import CLIPPED, UNCHANGED, Survey

# With more than this fraction of the pixels clipped, whole objects are hidden.
_MUCH_CLIPPED = 0.05
# An offset of this many times the data's range is taken off while solving, or it would set the scale.
_LARGE_OFFSET = 20
# Clipping within this many standard deviations of the mean is a picture's white, which the result keeps to.
# Far above, it is the core of a star, whose light has to go somewhere.
_WHITE = 6

_SENTENCES = {
    "blank": "{} planes hold one value, as if they were never recorded, and were masked",
    "transparent": "{} transparent pixels were masked, and come back unchanged",
    "filled": "{} pixels in or beside a constant fill were masked, and come back unchanged",
    "clipped": "{} clipped pixels were masked",
    "outliers": "{} dead or hot pixels, or cosmic rays, were masked and filled in",
    "lines": "{} whole rows or columns are among those",
    "banded": "Offsets between rows or columns were taken out of {} of the images",
    "sharp": "The PSF does not blur, so {} of the images come back as they were",
    "offset": "A large offset was set aside while restoring {} of the images",
}


@dataclass(frozen=True)
class Defects:
    """What is taken out of the data before they are restored, and put back into the result.

    Attributes:
        original: The data as they came.
        flags: The flags of the masked pixels, as in `survey`.
        banding: The offsets of rows and columns.
        offset: For each sample, what is taken off its data.
        floor: For each sample, the least that its result may be.
        ceiling: For each sample, the most.
        sentences: What was done, for a report.
    """

    original: Observation
    flags: list[Patch]
    banding: list[Patch]
    offset: Tensor
    floor: Tensor
    ceiling: Tensor
    sentences: list[str]

    def masked(self) -> Observation:
        """The data with their flaws masked or mended."""
        found = self.original
        if self.offset.any():
            found = replace(found, y=pixelwise(_less, found.y, self.offset))
            if found.start is not None:
                found = replace(found, start=pixelwise(_start_less, found.y, found.start, self.offset))
        return mended(found, self.flags, self.banding)

    def restored(self, result: Any, unchanged: np.ndarray) -> Any:
        """A solver's result, with all that was set aside put back. An `unchanged` sample keeps its flaws."""
        data = self.original
        flags = patched(self.flags, data.axes, data.frame, np.uint8)
        levels = (
            self.offset,
            self.floor,
            self.ceiling,
            torch.from_numpy(np.array(unchanged)).view_as(self.floor),
        )
        return pixelwise(_put_back, result, data.y, data.background, flags, *levels)


def mended(observation: Observation, flags: list[Patch], banding: list[Patch]) -> Observation:
    """The data with the flagged pixels masked, and any offsets of rows and columns taken off."""
    y, axes, frame = observation.y, observation.axes, observation.frame
    if banding:
        offsets = patched(banding, axes, frame, str(observation.dtype).removeprefix("torch."))
        observation = replace(observation, y=pixelwise(_less, y, offsets))
    if not flags:
        return observation
    values, dtype = (
        patched(flags, axes, frame, np.uint8),
        observation.mask.dtype if observation.has_weights else torch.bool,
    )
    values = torch.from_numpy(values[...]).to(y.device) if torch.is_tensor(y) else values
    return replace(observation, mask=pixelwise(_unflagged, values, observation.mask, dtype=dtype))


def find_defects(
    observation: Observation, found: Survey, searched: np.ndarray, sharp: np.ndarray, *, is_light: bool
) -> Defects | None:
    """The defects of the samples that were `searched`, with a note of each kind; `None` if there are none.

    If what was measured `is_light`, a sample with no negative pixel gets none in its result.
    """
    blocks = found.summaries
    count = blocks["good"].sum(1)
    weight = blocks["good"] / count.clip(1)[:, None]
    mean = (weight * blocks["mean"]).sum(1)
    deviation = np.sqrt((weight * (blocks["deviation"] ** 2 + (blocks["mean"] - mean[:, None]) ** 2)).sum(1))
    high, low, white = blocks["high"].max(1), blocks["low"].min(1), blocks["white"].max(1)
    is_white = np.isfinite(white) & (count > 1) & (high < mean + _WHITE * deviation)
    extent = np.where(high > low, high - low, np.inf)
    is_offset = (
        searched & (np.maximum(low, -high) > _LARGE_OFFSET * extent) & (observation.background is None)
    )

    counts = {name: blocks[name].sum(1) for name in ("transparent", "filled", "clipped", "outliers")}
    counts |= {name: blocks[name].max(1) for name in ("lines", "banded")}
    counts |= {"blank": found.blank, "sharp": sharp, "offset": is_offset}
    sentences, positive = _tell(observation, counts, blocks["mosaic"].max(1)), is_light & (low >= 0)
    if not (sentences or positive.any()):
        return None
    offset = np.subtract(low, extent, where=is_offset, out=np.zeros_like(low))
    levels = (offset, np.where(positive, 0, -np.inf), np.where(is_white, white, np.inf))
    shape = (*observation.axes, *[1] * observation.dims)
    offsets, floors, ceilings = (torch.from_numpy(one).reshape(shape) for one in levels)
    return Defects(
        observation, found.flags + found.suspects, found.banding, offsets, floors, ceilings, sentences
    )


def _tell(observation: Observation, counts: dict[str, np.ndarray], mosaic: np.ndarray) -> list[str]:
    """Note what was found, and return those sentences."""
    sentences = []
    for samples in observation.files():

        def having(values: np.ndarray, samples: np.ndarray = samples) -> list[Any]:
            return observation.indices(samples[values[samples] > 0])

        for name, sentence in _SENTENCES.items():
            if count := int(counts[name][samples].sum()):
                sentences.append(sentence.format(count))
                note(sentences[-1], "defects", having(counts[name]))
        if mosaic[samples].any():
            message = "the pixels differ in a 2×2 pattern, as in a Bayer mosaic; demosaic the image first"
            warn(message, "defects", having(mosaic))
        if (fraction := counts["clipped"][samples].mean() / np.prod(observation.frame)) > _MUCH_CLIPPED:
            warn(
                f"{fraction:.0%} of the pixels are clipped at white, "
                "so the result beside them is a guess, and "
                "may be worse than the input",
                "defects",
                having(counts["clipped"]),
            )
    return sentences


def _less(values: Tensor, offset: Tensor) -> Tensor:
    return values - offset.to(values.dtype)


def _start_less(y: Tensor, start: Tensor, offset: Tensor) -> Tensor:
    return (start.to(y) - offset.to(y)).expand_as(y)


def _unflagged(flags: Tensor, mask: Any) -> Tensor:
    return flags == 0 if mask is None else mask * (flags == 0)


def _put_back(
    x: Tensor,
    y: Tensor,
    background: Any,
    flags: Any,
    offset: Tensor,
    floor: Tensor,
    ceiling: Tensor,
    unchanged: Tensor,
) -> Tensor:
    y, level, flags = (like_image("y", 0 if one is None else one, x) for one in (y, background, flags))
    x = (x + offset.to(x.dtype)).clamp_min(floor.to(x.dtype))
    x = torch.minimum(
        torch.where(flags == CLIPPED, torch.maximum(x, y - level), x), ceiling.to(x.dtype) - level
    )
    x = torch.where(unchanged & (flags > 0), y - level, x)
    # A fill is no light, so it keeps its own value whatever the background.
    return torch.where(flags == UNCHANGED, y, x)
