"""Muon for a denoiser's inner weights and Adam for everything else, as one optimiser."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from torchdeblur._utils.errors import InputError
from torchdeblur.priors.denoiser import Denoiser

_LAYERS = (
    nn.Linear,
    nn.Conv1d,
    nn.Conv2d,
    nn.Conv3d,
    nn.ConvTranspose1d,
    nn.ConvTranspose2d,
    nn.ConvTranspose3d,
)


class Combined(torch.optim.Optimizer):
    """Optimisers over separate parameters, behind the one interface that Lightning steps and saves."""

    def __init__(self, *parts: torch.optim.Optimizer) -> None:
        super().__init__([group for part in parts for group in part.param_groups], {})
        self.parts = parts

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One step of each."""
        loss = closure() if closure else None
        for part in self.parts:
            part.step()
        return loss

    def state_dict(self) -> dict[str, Any]:
        """The state of each."""
        return {"parts": [part.state_dict() for part in self.parts]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore each."""
        for part, state in zip(self.parts, state_dict["parts"], strict=True):
            part.load_state_dict(state)
        self.param_groups = [group for part in self.parts for group in part.param_groups]


def optimiser(module: nn.Module, rate: float, network_rate: float) -> torch.optim.Optimizer:
    """An optimiser with one learning rate for constants, and one for the weights of any network."""
    trained = [parameter for parameter in module.parameters() if parameter.requires_grad]
    if not trained:
        raise InputError("the solver has no parameter to train; give it learnable=True")
    inner: list[nn.Parameter] = []
    outer: list[nn.Parameter] = []
    for network in module.modules():
        if isinstance(network, Denoiser):
            for name, weight in network.named_parameters():
                if weight.requires_grad:
                    (outer if name.startswith(("head", "tail")) else inner).append(weight)
        elif isinstance(network, _LAYERS):
            outer += [weight for weight in network.parameters() if weight.requires_grad]
    weights = {id(weight) for weight in inner + outer}
    constants = [parameter for parameter in trained if id(parameter) not in weights]
    # Muon's steps are a fifth the size of Adam's at the same rate.
    groups = [{"params": constants, "lr": rate}, {"params": outer, "lr": network_rate / 10}]
    adam = torch.optim.Adam([group for group in groups if group["params"]], betas=(0.9, 0.99))
    if not inner:
        return adam
    return Combined(
        adam, torch.optim.Muon(inner, network_rate, weight_decay=0.02, adjust_lr_fn="match_rms_adamw")
    )
