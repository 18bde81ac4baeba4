"""What checks an option's value, whether it comes from Python or as text from the command line.

Each is called as `converter(name, value)`, with the name as the caller spells it. This needs no torch.
"""

import contextlib
import math
import numbers
import os
import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import humanfriendly
import numpy as np

from .._utils import checks
from .._utils.errors import InputError, InputTypeError
from .._utils.limits import MOST_ITERATIONS
from .psf_notation import parse_words

Converter = Callable[[str, Any], Any]


class Target(NamedTuple):
    """A target PSF's widths, which are none for the automatic one, and their unit."""

    widths: tuple[float, ...] = ()
    unit: str = ""


def _parsed(value: Any, kind: type) -> Any:
    """A text as a number. Anything else is left for a check to refuse."""
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            return kind(value)
    return value


def anything(name: str, value: Any) -> Any:
    """A value that only the data can judge, such as a mask."""
    return value


def count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """A whole number from `least` to `most`."""
    return checks.whole_number(name, _parsed(value, int), least, most)


def number(name: str, value: Any) -> float:
    """A finite number."""
    value = _parsed(value, float)
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {value!r}")
    return float(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """A finite number above zero."""
    return checks.positive(name, _parsed(value, float), or_zero=or_zero)


def angle(name: str, value: Any) -> float:
    """Degrees to either side, short of 180."""
    if not 0 < abs(degrees := number(name, value)) < 180:
        raise InputError(f"{name} must be an angle between -180 and 180 degrees, and not 0; got {value!r}")
    return degrees


def selection(name: str, value: Any) -> dict[str, tuple[Any, ...]]:
    """Indices, slices or names for each axis letter, from a mapping or a text such as `C=0,2,Y=10:50`."""
    if isinstance(value, str):
        start, *words = re.split(r"(?:^|,)\s*([A-Za-z])=", value)
        parts = [[_index(one.strip()) for one in word.split(",")] for word in words[1::2]]
        value = (
            value if start or len(set(words[::2])) < len(parts) else dict(zip(words[::2], parts, strict=True))
        )
    if not isinstance(value, Mapping) or not all(np.size(items) for items in value.values()):
        raise InputError(
            f"{name} must name each axis once with its indices, as in C=0,2,Y=10:50; got {value!r}"
        )
    listed = {
        axis: items if isinstance(items, list | tuple) else np.ravel(items).tolist()
        for axis, items in value.items()
    }
    return {str(axis).upper(): tuple(items) for axis, items in listed.items()}


def _index(word: str) -> Any:
    match = re.fullmatch(r"(-?\d+)?:(-?\d+)?", word)
    return slice(*(end and int(end) for end in match.groups())) if match else _parsed(word, int)


def several(convert: Converter, lengths: tuple[int, ...] = (1, 2, 3)) -> Converter:
    """One value or a sequence, which as text is `3,3` or `3x3`."""

    def converter(name: str, value: Any) -> tuple[Any, ...]:
        values = re.split("[,x×]", value) if isinstance(value, str) else np.ravel(value).tolist()
        if len(values) not in lengths:
            raise InputError(f"{name} takes {' or '.join(map(str, lengths))} numbers, got {len(values)}")
        return tuple(convert(name, one) for one in values)

    return converter


def one_of(*choices: str) -> Converter:
    """One of some words."""
    return partial(checks.one_of, options=choices)


def text(name: str, value: Any) -> str:
    """A string."""
    if not isinstance(value, str):
        raise InputTypeError(f"{name} must be a string, got {value!r}")
    return value


def path(name: str, value: Any) -> Path:
    """A file's name."""
    if not isinstance(value, str | os.PathLike):
        raise InputTypeError(f"{name} must be a path, got {value!r}")
    return Path(value)


def path_or_flag(name: str, value: Any) -> Path | bool:
    """A file's name, or true or false."""
    return Path(value) if isinstance(value, str | os.PathLike) else checks.flag(name, value)


def iterations(name: str, value: Any) -> int | str:
    """A number of steps, or "auto"."""
    return value if isinstance(value, str) and value == "auto" else count(name, value, most=MOST_ITERATIONS)


def noise_level(name: str, value: Any) -> Any:
    """A standard deviation, or an array of them."""
    return positive(name, value, or_zero=True) if isinstance(value, str | numbers.Real) else value


def background(name: str, value: Any) -> Any:
    """A level, an array or "auto"."""
    value = _parsed(value, float)
    if isinstance(value, str) and value != "auto":
        raise InputError(f'{name} must be a level, an array or "auto", got {value!r}')
    return number(name, value) if isinstance(value, numbers.Real) else value


def pixel_type(name: str, value: Any) -> str:
    """The name of a real NumPy type, or "same"."""
    if isinstance(value, str) and value == "same":
        return value
    with contextlib.suppress(TypeError):
        if np.dtype(value).kind in "buif":
            return np.dtype(value).name
    raise InputError(f'{name} must be a type such as uint16 or float32, or "same"; got {value!r}')


def memory(name: str, value: Any) -> int:
    """Bytes, from a number or a text such as "2GB" (2 × 10⁹) or "512 MiB"."""
    amount = _parsed(value, float)
    if isinstance(amount, str):
        with contextlib.suppress(humanfriendly.InvalidSize):
            amount = humanfriendly.parse_size(amount)
    if not isinstance(amount, int | float) or not 1 <= amount < math.inf:
        raise InputError(f"{name} must be an amount such as 2GB or 500MB, got {value!r}")
    return int(amount)


def target(name: str, value: Any) -> Target:
    """Widths, "auto", or a text such as "0.5arcsec"."""
    if not isinstance(value, str):
        return Target(several(positive)(name, value))
    words = parse_words(value)
    if value != "auto" and (not words or any(word.key for word in words)):
        raise InputError(f'{name} must be a width, such as 2.5 or "0.5arcsec", or "auto"; got {value!r}')
    return Target(tuple(positive(name, word.value) for word in words), words[-1].unit if words else "")
