"""A module's settings, and the constants that `learnable=True` turns into parameters."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn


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


def settings(module: nn.Module) -> dict[str, Any]:
    """The keywords that build `module` again, before its `state_dict` is loaded.

    Each class keeps every constructor argument in an attribute of the same name, and a constructor
    that takes `**options` hands them to its base class. A class that cannot has a `settings` method.
    """
    if hasattr(type(module), "settings"):
        return module.settings()  # type: ignore[operator]
    found: dict[str, Any] = {}
    for kind in type(module).__mro__:
        if kind is nn.Module:
            break
        if "__init__" not in vars(kind):
            continue
        parameters = list(inspect.signature(vars(kind)["__init__"]).parameters.values())[1:]
        for parameter in parameters:
            if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
                value = getattr(module, parameter.name)
                found.setdefault(parameter.name, value.setting if isinstance(value, Constant) else value)
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
            break
    return found
