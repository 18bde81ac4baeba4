"""The proximal operator of the Gaussian data term: the data step of plug-and-play and splitting methods."""

import torch
from torch import Tensor

from .._utils.batch import TINY, root
from ..operators.iterative import Map, conjugate_gradients
from .problem import Problem

# Below about this weight, a pixel is preconditioned more by the diagonal than by the filter.
_LOW_WEIGHT = 0.25


def data_prox(
    problem: Problem, image: Tensor, coupling: Tensor, spread: Tensor | float, steps: int
) -> Tensor:
    """The z that minimises Σ W (Hz − y)² / spread + coupling · ‖z − image‖².

    With S = √W it is z = image + HᵀSλ, where (SHHᵀS + coupling · spread) λ = S(y − H image). Conjugate
    gradients on λ lower the error of z itself at every step. On z they lower the misfit first, and leave
    ringing from the borders for dozens of steps.

    Args:
        problem: The data, their weights and H.
        image: The scene to stay near.
        coupling: How near, for each sample.
        spread: A factor on each pixel's noise variance, or 1.
        steps: The steps of conjugate gradients. Uneven weights slow those down, and get twice as many.

    Returns:
        z.

    Shape:
        `image` and z are scenes, and `spread` broadcasts against the data.

    Examples:
        >>> import torch
        >>> from torchdeblur.core import build_problem, data_prox, measure, prepare_inputs
        >>> batch, _ = prepare_inputs(torch.ones(4), torch.ones(1), None)
        >>> problem = build_problem(batch, measure(batch, steps=1), "periodic")
        >>> data_prox(problem, torch.zeros(1, 4), torch.tensor(1.0), 1.0, steps=2) / problem.observed
        tensor([[0.5000, 0.5000, 0.5000, 0.5000]])
    """
    steps *= 1 if problem.precision is None else 2
    return warm_data_prox(problem, image, coupling, spread, steps, None)[0]


def warm_data_prox(
    problem: Problem,
    image: Tensor,
    coupling: Tensor,
    spread: Tensor | float,
    steps: int,
    start: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """`data_prox` and its λ, from an earlier λ."""
    blur, mask, noise = problem.blur, problem.mask, coupling * spread
    search = start, steps, _preconditioner(problem, coupling)
    if problem.precision is None:
        multiplier = conjugate_gradients(
            lambda v: torch.addcmul(noise * v, mask, blur.gram(v)), problem.residual(image), *search
        )
        return image + blur.adjoint(multiplier), multiplier
    scaled = mask * root(problem.weight)
    multiplier = conjugate_gradients(
        lambda v: torch.addcmul(noise * v, scaled, blur.gram(scaled * v)),
        scaled * (problem.observed - blur.forward(image)),
        *search,
    )
    return image + blur.adjoint(scaled * multiplier), multiplier


def scaled_data_prox(
    problem: Problem, image: Tensor, coupling: Tensor, freedom: Tensor, steps: int
) -> Tensor:
    """The z that minimises Σ W (Hz − y)² / Hp + coupling · Σ (z − image)² / p, for a `freedom` p > 0.

    With p in proportion to the scene, Hp is the variance of photon noise. The operator H √p / √(Hp) has a
    norm of 1 and is near H itself, so the solution is found as in `data_prox`.
    """
    blur = problem.blur
    scaled = problem.mask * root(problem.weight / (blur.forward(freedom) / blur.gain).clamp_min(TINY))
    multiplier = conjugate_gradients(
        lambda v: torch.addcmul(coupling * v, scaled, blur.forward(freedom * blur.adjoint(scaled * v))),
        scaled * (problem.observed - blur.forward(image)),
        None,
        steps if problem.precision is None else 2 * steps,
        _preconditioner(problem, coupling),
    )
    return image + freedom * blur.adjoint(scaled * multiplier)


def _preconditioner(problem: Problem, coupling: Tensor) -> Map:
    """An approximate inverse of SHHᵀS + coupling."""
    blur, mask = problem.blur, problem.mask
    inverse = 1 / (blur.power + coupling)

    def precondition(values: Tensor) -> Tensor:
        return blur.filter_data(values, inverse, 1 / coupling)

    if problem.precision is None:
        # Every iterate is zero where the mask is, so one product with it is enough.
        return lambda v: mask * precondition(v)
    # Where the weight is low the system is nearly diagonal, and the filter would not suit it.
    blend = problem.weight / (problem.weight + _LOW_WEIGHT * (1 - problem.weight))
    filtered, diagonal = mask * root(blend), (mask - blend) / (coupling + problem.weight)
    return lambda v: torch.addcmul(diagonal * v, filtered, precondition(filtered * v))
