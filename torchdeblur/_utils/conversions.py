"""A caller's values as the tensors and modules that we compute with."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .errors import InputError, InputTypeError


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


def as_module(name: str, value: Any, example: str) -> nn.Module:
    """`value`, if it is a module; a class that was not called is the usual mistake."""
    if not isinstance(value, nn.Module):
        raise InputTypeError(f"{name} must be a module such as {example}, got {value!r}")
    return value


def as_echoes(name: str, value: Any) -> Tensor:
    """A real or complex array as a tensor of single or double precision."""
    if isinstance(value, Tensor) and value.is_complex():
        return value.to(torch.promote_types(value.dtype, torch.complex64)).resolve_conj()
    if not isinstance(value, Tensor) and np.iscomplexobj(value):
        return torch.complex(as_tensor(name, np.real(value)), as_tensor(name, np.imag(value)))
    return as_float(name, as_tensor(name, value))
