"""A picture's colour space as an ICC profile, which is the one tag that all picture formats share.

PNG and HEIC may state it otherwise: by the code points of ITU-T H.273 (`metadata["cicp"]`), or by a gamma and
chromaticities (`metadata["gamma"]`, `metadata["chromaticities"]`).
"""

import imagecodecs
import numpy as np
import torch

from .._utils import srgb
from .._utils.messages import warn
from .image import Image

# By code point, the x and y of white, red, green and blue: BT.709 (sRGB), BT.2020 and Display P3.
_CHROMATICITIES = {
    1: (0.3127, 0.3290, 0.640, 0.330, 0.300, 0.600, 0.150, 0.060),
    9: (0.3127, 0.3290, 0.708, 0.292, 0.170, 0.797, 0.131, 0.046),
    12: (0.3127, 0.3290, 0.680, 0.320, 0.265, 0.690, 0.150, 0.060),
}
# By code point, a display's gamma, or None for sRGB's curve. Video's curves are shown by BT.1886.
_GAMMAS = {1: 2.4, 4: 2.2, 5: 2.8, 6: 2.4, 8: 1.0, 13: None, 14: 2.4, 15: 2.4}
UNSPECIFIED = 2
_SPACE = slice(16, 20)


def icc_profile(image: Image, *, colour: bool) -> bytes | None:
    """The profile for the image's pixels in colour or in grey; `None` if an untagged file is right."""
    metadata = image.metadata
    if own := metadata.get("icc_profile"):
        return own if own[_SPACE] == (b"RGB " if colour else b"GRAY") else None
    points, gamma = metadata.get("chromaticities", _CHROMATICITIES[1]), metadata.get("gamma")
    if "cicp" in metadata:
        primaries, curve = (
            usual if code == UNSPECIFIED else code
            for code, usual in zip(metadata["cicp"], (1, 13), strict=True)
        )
        if primaries not in _CHROMATICITIES or curve not in _GAMMAS:
            warn(
                f"the colour space (H.273's primaries {primaries}, curve {curve}) is lost; only PNG keeps it"
            )
            return None
        points, gamma = _CHROMATICITIES[primaries], _GAMMAS[curve]
    # Writers put a gamma of 2.2 for sRGB.
    if np.allclose([*points, gamma or 2.2], [*_CHROMATICITIES[1], 2.2], atol=0.005):
        return None
    white, *corners = np.c_[np.reshape(points, (4, 2)), np.ones(4)].tolist()
    table = (65535 * srgb.decode(torch.linspace(0, 1, 1024))).round().numpy().astype(np.uint16)
    return imagecodecs.cms_profile(
        "rgb" if colour else "gray",
        whitepoint=white,
        primaries=np.ravel(corners).tolist(),
        gamma=gamma,
        transferfunction=None if gamma else table,
    )
