"""A module's settings, and the constants that `learnable=True` turns into parameters."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.errors import InputTypeError


class Constant(nn.Module):
    """A number in an algorithm, which may be learned.

    The parameter is the departure from the setting and starts at zero: a logarithm if the number must
    stay positive, otherwise a difference. So one learning rate suits constants of any size, and weight
    decay pulls towards the setting.

    Args:
        setting: The value as long as nothing has been learned.
        learnable: Whether there is a parameter.
        steps: How many steps have a value of their own; 1 for one value for all.
        shape: The shape of each step's value once it is learnable, such as one for each band.
        positive: Whether the value keeps its sign.

    Examples:
        >>> import torch
        >>> length = Constant(1.5, learnable=True, steps=3)
        >>> length.change.data[1] = torch.tensor(2.0).log()
        >>> [round(length(torch.ones(()), step).item(), 3) for step in range(3)]
        [1.5, 3.0, 1.5]
    """

    def __init__(
        self,
        setting: float,
        learnable: bool = False,
        *,
        steps: int = 1,
        shape: tuple[int, ...] = (),
        positive: bool = True,
    ) -> None:
        super().__init__()
        self.setting = setting
        self.positive = positive
        self.change = nn.Parameter(torch.zeros(steps, *shape)) if learnable else None

    def forward(self, like: Tensor, step: int = 0) -> Tensor:
        """The value at a step, with the type and device of `like`. Later steps repeat the last value."""
        if self.change is None:
            return like.new_full((), self.setting)
        change = self.change[min(step, len(self.change) - 1)].to(like.device, like.dtype)
        return self.setting * change.exp() if self.positive else self.setting + change

    def extra_repr(self) -> str:
        return f"{self.setting:g}, learnable={self.change is not None}"


def keywords(kind: type[nn.Module]) -> list[str]:
    """The arguments of a class's constructor. One that takes `**options` hands them to its base class."""
    found: list[str] = []
    for base in kind.__mro__:
        if base is nn.Module:
            break
        if "__init__" not in vars(base):
            continue
        parameters = list(inspect.signature(vars(base)["__init__"]).parameters.values())[1:]
        found += [one.name for one in parameters if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)]
        if not any(one.kind is one.VAR_KEYWORD for one in parameters):
            break
    return list(dict.fromkeys(found))


def settings(module: nn.Module) -> dict[str, Any]:
    """The keywords that build `module` again, before its `state_dict` is loaded.

    Each class keeps every constructor argument in an attribute of the same name. A class that cannot has a
    `settings` method.
    """
    if hasattr(type(module), "settings"):
        return module.settings()  # type: ignore[operator]
    if lost := [name for name in keywords(type(module)) if not hasattr(module, name)]:
        raise InputTypeError(
            f"{type(module).__name__} does not keep its arguments {', '.join(lost)} in attributes of those "
            "names; do that, or give it a method settings() that returns its constructor's keywords"
        )
    found = {name: getattr(module, name) for name in keywords(type(module))}
    return {name: value.setting if isinstance(value, Constant) else value for name, value in found.items()}
