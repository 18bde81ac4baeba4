"""Image files, with their axes and calibration."""

from .atomic import atomic_output
from .files import check_writable, read, write
from .image import Image, Step
from .lazy import LazyArray
from .recognition import is_image, list_images
from .stacks import read_stack

__all__ = [
    "Image",
    "LazyArray",
    "Step",
    "atomic_output",
    "check_writable",
    "is_image",
    "list_images",
    "read",
    "read_stack",
    "write",
]
