"""The sRGB transfer curve (IEC 61966-2-1), for values whose white is 1."""

import torch
from torch import Tensor


def decode(coded: Tensor) -> Tensor:
    """The linear light of encoded values."""
    return torch.where(coded <= 0.04045, coded / 12.92, ((coded + 0.055).abs() / 1.055) ** 2.4)


def encode(light: Tensor) -> Tensor:
    """The inverse of `decode`."""
    curve = 1.055 * light.clamp_min(0.0031308) ** (1 / 2.4) - 0.055
    return torch.where(light <= 0.0031308, 12.92 * light, curve)
