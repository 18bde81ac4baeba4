"""Checks of plain arguments. This needs no torch."""

import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any, TypeVar

from .errors import InputError, InputTypeError

T = TypeVar("T")


def broadcasts(shape: Collection[int], target: Collection[int]) -> bool:
    """Whether `shape` can be expanded to `target`."""
    pairs = zip(tuple(shape)[::-1], tuple(target)[::-1], strict=False)
    return len(shape) <= len(target) and all(n == 1 or n == m for n, m in pairs)


def one_of(name: str, value: T, options: Collection[Any]) -> T:
    """`value`, if it is among the options."""
    if value not in tuple(options):
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def flag(name: str, value: Any) -> bool:
    """`value` as a bool, if it is true or false and nothing else."""
    return bool(one_of(name, value, (False, True)))


def whole_number(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """`value` as an int, if it is a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputTypeError(f"{name} must be a whole number, got {value!r}")
    if int(value) < least:
        raise InputError(f"{name} must be at least {least}, got {value}")
    if int(value) > most:
        raise InputError(f"{name} must be at most {most}, got {value}")
    return int(value)


def odd_size(name: str, value: Any) -> int:
    """`value` as an int, if it can be the side of a kernel that has a middle pixel."""
    if whole_number(name, value, 3) % 2 == 0:
        raise InputError(f"{name} must be odd, so that the kernel has a centre, got {value}")
    return int(value)


def per_axis(name: str, value: Any, axes: int, least: int = 1) -> tuple[int, ...]:
    """A whole number for each axis, from one for all or one for each."""
    values = value if isinstance(value, Sequence) and not isinstance(value, str) else [value] * axes
    if len(values) != axes:
        raise InputError(f"{name} must be one number, or one for each of {axes} axes, got {value!r}")
    return tuple(whole_number(name, one, least) for one in values)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """`value` as a float, if it is a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputTypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name} must be finite and {'at least' if or_zero else 'above'} 0, got {value}")
    return number
