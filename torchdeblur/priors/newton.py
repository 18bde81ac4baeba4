"""Newton steps on the quasi likelihood: three directions and a line search, with no host synchronisation."""

import torch
from torch import Tensor

from ..operators.centred import identity
from .quasi_likelihood import QuasiLikelihood, response

# A floor on the curvature, which bounds the step where the likelihood is flat.
_LEAST_CURVATURE = 1e-3
# The modified Cholesky factorisation tries this many shifts, each four times the last: up to 7e4.
_SHIFTS = 14
# Backtracking requires this fraction of the decrease predicted by the slope, and shrinks the step by the same
# factor.
_ARMIJO = 0.3
_SHRINK = 0.3
# The shortest step tried is 0.3⁵, about a quarter of a per cent of the Newton step.
TRIALS = 6
# Trial steps are evaluated in batches of at most this many values.
_BATCH_VALUES = 2**17


def mirrored(kernel: Tensor) -> Tensor:
    """The point-symmetric part of kernels of odd side."""
    return (kernel + kernel.flip(-2, -1)) / 2


def fast_direction(likelihood: QuasiLikelihood, gradient: Tensor, symmetric: bool) -> Tensor:
    """The step at w = δ under the Hessian's diagonal."""
    diagonal = likelihood.data_diagonal() + identity(likelihood.size, gradient)
    return -gradient / (mirrored(diagonal) if symmetric else diagonal).clamp_min(_LEAST_CURVATURE)


def block_direction(likelihood: QuasiLikelihood, gradient: Tensor, symmetric: bool) -> Tensor:
    """The step at w = δ under the Hessian's diagonal and anti-diagonal: the paper's equation (8).

    Each tap and its mirror image form a system [[a, 1], [1, b]], solved in its eigenvectors with the
    eigenvalues made positive. At the centre that reduces to the one equation (a + 1) d = −g.
    """
    diagonal = likelihood.data_diagonal()
    mean = mirrored(diagonal)
    gap = torch.zeros_like(mean) if symmetric else diagonal - mean
    radius = (gap.square() + 1).sqrt()
    turned = (gap * gradient + gradient.flip(-2, -1)) / radius
    upper = (gradient + turned) / (mean + radius)
    lower = (gradient - turned) / (mean - radius).abs().clamp_min(_LEAST_CURVATURE)
    return -(upper + lower) / 2


def full_direction(likelihood: QuasiLikelihood, gradient: Tensor, symmetric: bool) -> Tensor:
    """The step under the whole Hessian, at any w: the paper's equation (7)."""
    hessian = likelihood.hessian()
    if symmetric:
        eye = torch.eye(hessian.shape[-1], dtype=hessian.dtype, device=hessian.device)
        project = (eye + eye.flip(0)) / 2
        hessian = project @ hessian @ project + (eye - project)
    column = gradient.flatten(1).unsqueeze(2)
    factor = modified_cholesky(hessian)
    half = torch.linalg.solve_triangular(factor, column, upper=False)
    return -torch.linalg.solve_triangular(factor.mT, half, upper=True).reshape(gradient.shape)


def modified_cholesky(matrix: Tensor) -> Tensor:
    """The Cholesky factor of A + τI, with τ = 0 if A is safely positive definite.

    After Nocedal and Wright, algorithm 3.3. All shifts are tried at once, and twice the least that
    works is taken, so that the result is not nearly singular.
    """
    eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    rungs = torch.arange(-1, _SHIFTS, dtype=matrix.dtype, device=matrix.device)
    shifts = _LEAST_CURVATURE * torch.where(rungs < 0, -1, 4**rungs)
    failed = torch.linalg.cholesky_ex(matrix.detach()[:, None] + shifts[:, None, None] * eye).info != 0
    shift = torch.where(failed, shifts[-1], shifts).amin(1)
    return torch.linalg.cholesky_ex(matrix + 2 * shift.relu()[:, None, None] * eye).L


def step_length(
    likelihood: QuasiLikelihood, gradient: Tensor, direction: Tensor, *, stable: bool, trials: int = TRIALS
) -> Tensor:
    """Each sample's longest trial step that passes Armijo's test, or 0, as `(samples, 1, 1)`.

    With `stable`, the kernel's DFT must also keep a positive real part, so that it has a stable inverse
    and has not moved the image. The length is a constant to autograd.
    """
    gradient, direction = gradient.detach(), direction.detach()
    with torch.no_grad():
        lengths = _SHRINK ** torch.arange(trials, dtype=gradient.dtype, device=gradient.device)[:, None]
        change = likelihood.signal.filtered(direction).values
        responses = likelihood.response + lengths[..., None, None] * response(direction)
        group = max(1, _BATCH_VALUES // change.numel())
        values = [
            likelihood._replace(
                source=torch.addcmul(likelihood.source, some.reshape(-1, 1, 1, 1, 1, 1), change),
                response=theirs,
            ).value()
            for some, theirs in zip(lengths.split(group), responses.split(group), strict=True)
        ]
        promised = lengths * (gradient * direction).sum((1, 2))
        accepted = torch.cat(values) <= likelihood.value() + _ARMIJO * promised
        if stable:
            accepted = accepted & (responses.real.amin((-2, -1)) > 0)
        return (lengths * accepted).amax(0)[:, None, None]
