"""Muon for a denoiser's inner weights and Adam for everything else, as one optimiser."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchdeblur._utils.devices import has_bfloat16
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
# Keller Jordan's quintic Newton-Schulz iteration, as in `torch.optim.Muon`.
_QUINTIC, _ITERATIONS = (3.4445, -4.7750, 2.0315), 5
WEIGHT_DECAY = 0.02


class Muon(torch.optim.Optimizer):
    """Nesterov momentum, orthogonalised, with steps of a fifth the size of Adam's.

    `torch.optim.Muon` takes the same steps and keeps the same state. But it works one matrix at a time, and
    always in bfloat16, which on a CPU without it takes longer than the network's own step.
    """

    def __init__(self, matrices: list[nn.Parameter], rate: float) -> None:
        super().__init__(matrices, {"lr": rate, "weight_decay": WEIGHT_DECAY, "momentum": 0.95})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One step, in which matrices of one shape are orthogonalised together."""
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            alike: dict[torch.Size, list[tuple[Tensor, Tensor]]] = defaultdict(list)
            for weight in group["params"]:
                if weight.grad is not None:
                    state = self.state[weight]
                    if not state:
                        state["momentum_buffer"] = torch.zeros_like(weight)
                    mean = state["momentum_buffer"].lerp_(weight.grad, 1 - group["momentum"])
                    alike[weight.shape].append((weight, weight.grad.lerp(mean, group["momentum"])))
            for shape, pairs in alike.items():
                weights, directions = zip(*pairs, strict=True)
                for weight, update in zip(weights, _orthogonalised(torch.stack(directions)), strict=True):
                    weight.mul_(1 - group["lr"] * group["weight_decay"])
                    weight.sub_(update, alpha=0.2 * group["lr"] * max(shape) ** 0.5)
        return loss


def _orthogonalised(matrices: Tensor) -> Tensor:
    """A stack of matrices with every singular value brought near to 1."""
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonalised(matrices.mT).mT
    matrices = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp_min(1e-7)
    matrices = matrices.bfloat16() if has_bfloat16(matrices.device) else matrices
    linear, cubic, quintic = _QUINTIC
    for _ in range(_ITERATIONS):
        gram = matrices @ matrices.mT
        matrices = matrices.baddbmm(
            gram.baddbmm(gram, gram, beta=cubic, alpha=quintic), matrices, beta=linear
        )
    return matrices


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
    return Combined(adam, Muon(inner, network_rate))
