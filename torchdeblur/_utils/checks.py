"""Checks of arguments, and the conversion of a caller's values to the tensors that we compute with."""

import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .errors import InputError, InputTypeError

T = TypeVar("T")


def as_tensor(name: str, value: Any) -> Tensor:
    """A real tensor from a tensor, a number, a nested list or a NumPy array in any byte order."""
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise InputError(f"{name} must be an array of numbers whose rows have equal lengths") from error
        if array.dtype.kind not in "biufc":
            raise InputTypeError(
                f"{name} must be a tensor or an array of numbers, got {type(value).__name__}"
            )
        value = torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))
    if value.is_complex():
        raise InputTypeError(f"{name} must be real, got {value.dtype}")
    return value


def as_float(name: str, value: Tensor) -> Tensor:
    """An image in the type that we compute in: float64 stays, anything else becomes float32."""
    if not isinstance(value, Tensor):
        hint = "torch.as_tensor converts an array"
        if name == "y":
            hint += ", and td.deblur takes one as it is"
        raise InputTypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}; {hint}")
    value = as_tensor(name, value)
    return value if value.dtype == torch.float64 else value.to(torch.float32)


def result_dtype(given: Tensor) -> torch.dtype:
    """The type to hand back for an input: its own if floating, otherwise float32."""
    return given.dtype if given.is_floating_point() else torch.float32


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


def as_module(name: str, value: Any, example: str) -> nn.Module:
    """`value`, if it is a module; a class that was not called is the usual mistake."""
    if not isinstance(value, nn.Module):
        raise InputTypeError(f"{name} must be a module such as {example}, got {value!r}")
    return value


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


def as_echoes(name: str, value: Any) -> Tensor:
    """A real or complex array as a tensor of single or double precision."""
    if isinstance(value, Tensor) and value.is_complex():
        return value.to(torch.promote_types(value.dtype, torch.complex64)).resolve_conj()
    if not isinstance(value, Tensor) and np.iscomplexobj(value):
        return torch.complex(as_tensor(name, np.real(value)), as_tensor(name, np.imag(value)))
    return as_float(name, as_tensor(name, value))
