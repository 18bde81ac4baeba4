"""An animated GIF, written a frame at a time."""

from pathlib import Path

import numpy as np
import PIL.Image
from PIL import GifImagePlugin

from .._utils.errors import InputError
from .atomic import atomic_output
from .image import Image

# For a clip that does not state its rate: 25 frames a second.
_USUAL_MILLISECONDS = 40.0
# GIF counts in hundredths of a second, and viewers slow anything under two of them down.
_LEAST_MILLISECONDS = 20
# The grey range of a clip that is not 8-bit comes from about this many of its frames.
_SAMPLED_FRAMES = 8


def check(path: Path, frame: Image) -> None:
    """Refuse frames that an animation cannot show."""
    if frame.size("C") > 1:
        raise InputError(f"cannot write {path}: an animation is grey or RGB, not {frame.size('C')} channels")


def write(path: Path, clip: Image, source: np.dtype, *, overwrite: bool) -> None:
    """Write a clip whose first axis is time. Unless its source was 8-bit, it is stretched to be seen."""
    low, high = (0.0, 255.0) if source == np.uint8 else _range(clip)
    step = clip.spacing.get("T")
    duration = max((step and step.to("ms")) or _USUAL_MILLISECONDS, _LEAST_MILLISECONDS)
    # Pillow's own `save_all` would hold every frame in memory.
    with atomic_output(path, overwrite=overwrite) as temporary, temporary.open("wb") as file:
        for index in range(clip.shape[0]):
            levels = (_visible(clip, index) - low) * (255 / (high - low))
            picture = PIL.Image.fromarray(np.nan_to_num(levels).clip(0, 255).round().astype(np.uint8))
            picture = picture.quantize() if picture.mode == "RGB" else picture.convert("P")
            if not index:
                file.writelines(GifImagePlugin.getheader(picture, info={"loop": 0})[0])
            # Rounded against the clip's clock, so that the errors do not add up.
            lasts = round((index + 1) * duration, -1) - round(index * duration, -1)
            file.writelines(GifImagePlugin.getdata(picture, duration=lasts, include_color_table=True))
        file.write(b";")


def _visible(clip: Image, index: int) -> np.ndarray:
    """A frame as `(H, W)` or `(H, W, 3)`."""
    frame = clip.with_data(clip.data[index], clip.axes[1:]).transpose("CYXS")
    values = frame.data.reshape(clip.size("Y"), clip.size("X"), -1)
    return values[..., :3] if values.shape[2] >= 3 else values[..., 0]


def _range(clip: Image) -> tuple[float, float]:
    sampled = range(0, clip.shape[0], max(1, clip.shape[0] // _SAMPLED_FRAMES))
    ranges = np.array([np.nanpercentile(_visible(clip, index), (0.1, 99.9)) for index in sampled])
    low, high = float(np.nanmin(ranges)), float(np.nanmax(ranges))
    return (low, high) if high > low else (low, low + abs(low) + 1)
