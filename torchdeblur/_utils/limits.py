"""Limits above any real use. Past them a request is refused before anything is allocated."""

import math
from collections.abc import Sequence

from .errors import InputError, option

MOST_ITERATIONS = 1_000_000
# A wavelet level doubles the scale, and no axis has more than 2 to this power of pixels.
MOST_LEVELS = 30
MOST_BLOCKS = 64
# A noise level may be this many times the largest pixel.
MOST_NOISE = 1e6
# A PSF that is modelled may always have this side and this many elements, or else so many times the image's.
_FREE_SIDE, _SIDES, _FREE_ELEMENTS, _ELEMENTS = 1025, 8, 2**24, 64
# A PSF that is found or measured may be as long as the image, or have this side.
_FREE_FOUND_SIDE = 65


def check_model_size(kernel: Sequence[int], frame: Sequence[int]) -> None:
    """Refuse a PSF to be modelled that is absurd beside the image."""
    side, elements = max(_FREE_SIDE, _SIDES * max(frame)), max(_FREE_ELEMENTS, _ELEMENTS * math.prod(frame))
    if max(kernel) > side or math.prod(kernel) > elements:
        raise InputError(
            f"its shape would be {tuple(kernel)}, past the limit of {side} a side and {elements} in all "
            f"for an image of {tuple(frame)}; check its width, which is in pixels, and {option('psf_size')}"
        )


def check_found_size(sizes: Sequence[int], frame: Sequence[int]) -> None:
    """Refuse a PSF to be found or measured that is larger than the image."""
    if sizes and max(sizes) > (side := max(_FREE_FOUND_SIDE, *frame)):
        raise InputError(
            f"a PSF of side {max(sizes)} cannot be found in an image of {tuple(frame)}: the limit is {side}; "
            f"set {option('psf_size')} to a little more than the blur's length in pixels"
        )
