"""The noise rule's networks: a few small perceptrons that are run side by side."""

from collections.abc import Mapping

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn import functional

from .._utils import shipped
from .._utils.devices import resident
from .choices import FAMILIES, Family

# Read now, since a file cannot be opened while a solver is being compiled.
with torch.inference_mode(False):
    _SHIPPED = safetensors.torch.load(shipped.find("checkpoint", "noise-rule").read_bytes())
# A feature counts for at most this many standard deviations, so data unlike any in training stay in range.
_MOST_DEVIATIONS = 4.0
_NAMES = (
    "centre",
    "spread",
    "first",
    "first_bias",
    "second",
    "family_bias",
    "family_gain",
    "last",
    "last_bias",
)


class Perceptrons(nn.Module):
    """The weights of `members` networks with two hidden layers. The solver's family modulates the second."""

    centre: Tensor
    spread: Tensor

    def __init__(self, inputs: int, width: int, outputs: int, members: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(inputs))
        self.register_buffer("spread", torch.ones(inputs))
        self.first, self.second, self.last = (
            nn.Parameter(torch.randn(members, rows, columns) * gain / rows**0.5)
            for rows, columns, gain in ((inputs, width, 0.7), (width, width, 1), (width, outputs, 0.1))
        )
        self.first_bias, self.last_bias = (nn.Parameter(torch.zeros(members, 1, n)) for n in (width, outputs))
        self.family_bias, self.family_gain = (
            nn.Parameter(torch.zeros(members, len(FAMILIES), width)) for _ in range(2)
        )

    def weights(self, like: Tensor) -> dict[str, Tensor]:
        """The tensors, with the type and device of `like`."""
        return {name: getattr(self, name).to(like) for name in _NAMES}


def shipped_weights(part: str, like: Tensor) -> dict[str, Tensor]:
    """Those of a part of the shipped rule. They are constants, and no part of a solver's state."""
    return {name: shipped_tensor(f"{part}.{name}", like) for name in _NAMES}


def shipped_tensor(name: str, like: Tensor) -> Tensor:
    """One of the shipped rule's tensors, with the type and device of `like`."""
    return resident(like, _shipped_tensor, name)


def outputs(
    weights: Mapping[str, Tensor], features: Tensor, family: Family | Tensor, dropout: float = 0
) -> Tensor:
    """Each member's outputs `(members, samples, outputs)`. `family` may hold indices into `FAMILIES`."""
    own = family if isinstance(family, Tensor) else slice(FAMILIES.index(family), FAMILIES.index(family) + 1)
    values = ((features - weights["centre"]) / weights["spread"]).clamp(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
    values = functional.dropout(values.expand(len(weights["first"]), -1, -1), dropout / 2, dropout > 0)
    hidden = functional.dropout(
        functional.silu(values @ weights["first"] + weights["first_bias"]), dropout, dropout > 0
    )
    modulated = (hidden * (1 + weights["family_gain"][:, own])) @ weights["second"] + weights["family_bias"][
        :, own
    ]
    return (hidden + functional.silu(modulated)) @ weights["last"] + weights["last_bias"]


def _shipped_tensor(name: str) -> Tensor:
    return _SHIPPED[name]
