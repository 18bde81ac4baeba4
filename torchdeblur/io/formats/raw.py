"""A camera's raw file through LibRaw, to read. It is developed with no tone curve but sRGB's own.

That curve is undone exactly for the restoration, and lets the result be written as a picture.
"""

from pathlib import Path

import numpy as np
import torch

from ..._utils import srgb
from ..._utils.errors import InputError
from ..errors import choose_part, require
from ..image import Image
from ..memory import check_picture_size

_WHITE = 65535


def read(path: Path, part: int | str | None) -> Image:
    """Read a raw file upright, demosaiced and under the camera's white balance, as 16-bit sRGB."""
    choose_part([path.name], part)
    rawpy = require("rawpy", "photos")
    try:
        with path.open("rb") as file, rawpy.imread(file) as raw:
            check_picture_size(raw.sizes.height, raw.sizes.width, 16)
            # The sensor's saturation is white in every frame, whatever the scene.
            light = raw.postprocess(
                gamma=(1, 1), output_bps=16, use_camera_wb=True, no_auto_bright=True, adjust_maximum_thr=0
            )
    except rawpy.LibRawError as error:
        raise InputError("it is cut off or damaged, or from a camera that LibRaw does not know") from error
    curve = _WHITE * srgb.encode(torch.linspace(0, 1, _WHITE + 1, dtype=torch.float64))
    data = curve.round().numpy().astype(np.uint16)[light[..., 0] if light.shape[-1] == 1 else light]
    return Image(data, "YXS"[: data.ndim], metadata={"from_camera": True, "white": _WHITE})
