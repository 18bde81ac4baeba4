"""A file's settings may not build much more than the file holds."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from .._utils.errors import InputError

# Beyond this many elements, a module may make only so many times those that its file holds.
_FREE_ELEMENTS, _TIMES = 2**24, 8
# The same for the count of its tensors.
_FREE_TENSORS = 2000
_FACTORIES = (torch.empty, torch.zeros, torch.ones, torch.full, torch.rand, torch.randn)
_RANGES = (torch.arange, torch.eye)


class Budget(TorchFunctionMode):
    """In its block, a new tensor that the file's own cannot account for is refused before it is allocated."""

    def __init__(self, tensors: Mapping[str, torch.Tensor]) -> None:
        super().__init__()
        self.stored = sum(tensor.numel() for tensor in tensors.values())
        self.elements, self.count = (
            _FREE_ELEMENTS + _TIMES * self.stored,
            _FREE_TENSORS + _TIMES * len(tensors),
        )

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if function in _FACTORIES or function in _RANGES:
            first = args[0] if args else kwargs.get("size", ())
            sizes = (
                first if isinstance(first, tuple | list) else [one for one in args if isinstance(one, int)]
            )
            self.elements -= (
                max(sizes, default=0) ** (1 + (function is torch.eye))
                if function in _RANGES
                else math.prod(sizes)
            )
            self.count -= 1
            if min(self.elements, self.count) < 0:
                raise InputError(
                    f"its settings ask for far more than the {self.stored} numbers in it; the limit is "
                    f"{_TIMES} times those, and {_FREE_ELEMENTS} more"
                )
        return function(*args, **kwargs)
