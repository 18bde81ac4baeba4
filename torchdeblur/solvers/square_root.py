"""The square root of light, in which photon noise is even and a picture looks much as it does in sRGB."""

from typing import NamedTuple

import torch
from torch import Tensor

# The curve is shifted by this fraction of the mean level, which limits its slope at black as sRGB's toe does.
_TOE = 0.25


class SquareRoot(NamedTuple):
    """u = 2 √((m + b)(x + b)), continued as a straight line below x = 0. Its slope is 1 at the `level` m."""

    level: Tensor

    def encode(self, light: Tensor) -> Tensor:
        """u, from x."""
        toe = _TOE * self.level
        root = (light.relu() + toe).sqrt()
        return (self.level + toe).sqrt() * (2 * root + light.clamp_max(0) / root)

    def decode(self, coded: Tensor) -> Tensor:
        """x, from u."""
        toe = _TOE * self.level
        root, black = coded / (2 * (self.level + toe).sqrt()), toe.sqrt()
        return torch.where(root > black, root.square() - toe, 2 * black * (root - black))

    def variance_gain(self, light: Tensor) -> Tensor:
        """(dx / du)²: the variance in x of an error that has a variance of 1 in u."""
        return (light.relu() / self.level + _TOE) / (1 + _TOE)

    def rise(self, amount: Tensor) -> Tensor:
        """How far u rises as x goes from the level to `amount` above it."""
        return self.encode(self.level + amount) - self.encode(self.level)
