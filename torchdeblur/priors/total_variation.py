"""The total-variation prior: its proximal operator, and a round of ADMM under it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.batch import root
from ..operators import Gradient
from ..operators.fourier import from_spectrum, spectrum


def unwrapped(image: Tensor) -> Tensor:
    """A gradient field of ones, but 0 at each difference that wraps round from one side to the other."""
    field = image.new_ones(1, image.ndim - 1, *image.shape[1:])
    for axis in range(image.ndim - 1):
        field[:, axis].select(axis + 1, -1).zero_()
    return field


def shrink_gradient(field: Tensor, threshold: Tensor, penalised: Tensor | None = None) -> Tensor:
    """Shorten each vector of a field `(samples, axes, *space)` by `threshold`: isotropic TV's prox.

    Components where `penalised` is 0 are no part of the total variation, and stay as they are.
    """
    part = field if penalised is None else field * penalised
    fraction = (threshold / root(part.square().sum(1))).clamp_max(1)
    return torch.addcmul(field, part, fraction.unsqueeze(1), value=-1)


class DataSplit(NamedTuple):
    """The split u = Hx of a data term ½ Σ W (u − y)², in the Douglas-Rachford form of ADMM.

    Attributes:
        blur: H, whose HᵀH is circulant.
        observed: y.
        trust: W / (W + the split's penalty): how far the data's proximal step moves towards y.
        value: u plus its multiplier.
        precision: A factor on the whole term, where several terms or views differ in their noise.
    """

    blur: Any
    observed: Tensor
    trust: Tensor
    value: Tensor
    precision: Tensor | None = None


class System(NamedTuple):
    """The image's update solves (Σ precision · HᵀH + ratio · ∇ᵀ∇) x = b.

    Attributes:
        inverse: The response of that matrix's inverse.
        ratio: The penalty on the split v = ∇x, over that on u = Hx.
        threshold: The weight of the total variation, over the penalty on v.
        penalised: 1 at the differences that count; `None` if all do.
    """

    inverse: Tensor
    ratio: Tensor
    threshold: Tensor
    penalised: Tensor | None = None


def admm_round(
    splits: list[DataSplit], gradient: Tensor, system: System, relaxation: float
) -> tuple[Tensor, Tensor]:
    """The next image, and the next v plus its multiplier, which `gradient` is.

    The entries of `splits` are replaced one by one, so that a long burst is not held twice.
    """
    shrunk, shape = shrink_gradient(gradient, system.threshold, system.penalised), gradient.shape[2:]
    # a.lerp(u, 2) = 2u − a is the split variable less its multiplier.
    target = spectrum(Gradient.adjoint(gradient.lerp(shrunk, 2)).mul_(system.ratio))
    for index, split in enumerate(splits):
        fitted = split.value.lerp(split.observed, split.trust)
        reflected = split.value.lerp(fitted, 2)
        target = target + split.blur.adjoint_spectrum(
            reflected if split.precision is None else reflected * split.precision
        )
        splits[index] = split._replace(value=split.value.sub(fitted, alpha=relaxation))
    scene = target * system.inverse
    for index, split in enumerate(splits):
        splits[index] = split._replace(
            value=split.value.add(split.blur.forward_spectrum(scene, shape), alpha=relaxation)
        )
    image = from_spectrum(scene, shape)
    return image, gradient.add(Gradient.forward(image) - shrunk, alpha=relaxation)
