"""What counts as colour, and as channels, in an array that has no labels. This needs no torch."""

from collections.abc import Sequence

_SAMPLES = (3, 4)


def ends_in_colour(shape: Sequence[int]) -> bool:
    """Whether a shape is that of RGB or RGBA pictures: a last axis of 3 or 4, after two longer than that."""
    return len(shape) >= 3 and shape[-1] in _SAMPLES and min(shape[-3:-1]) > max(_SAMPLES)


def channels_in(axes: Sequence[int]) -> int:
    """The channels of one image among batch axes: the last of several, or a lone one of length 3."""
    return axes[-1] if len(axes) > 1 or tuple(axes) == (3,) else 1
