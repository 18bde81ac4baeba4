"""How well a kernel explains a picture's spectrum, by Whittle's likelihood.

The model is |OTF|² · scene + noise. Unlike that of `noise.spectrum`, its scene may be stronger in some
directions than in others, or a kernel would be preferred for explaining a fence or a skyline.
"""

import torch
from torch import Tensor

from ...noise.spectrum import frequencies, periodogram, windowed
from ...operators.fourier import power, transfer_function
from .pyramid import Level

# The frequencies that count, in cycles a pixel, and the one that the scene's terms are centred on.
_BAND, _PIVOT = (0.015, 0.5), 0.1
# The usual value of each parameter, and the inverse of its variance: the scene's level, slope and curvature
# in log |f|, six terms of direction, and the noise's level and slope.
_USUAL = (0.0, -2.4, 0.0, *[0.0] * 6, -9.0, 0.0)
_STIFFNESS = (0.01, 200.0, 400.0, *[50.0] * 6, 0.01, 50.0)
_FITTING_STEPS = 10


def misfit(level: Level, kernel: Tensor) -> Tensor:
    """Minus the log-likelihood of each image under its kernel, less a constant. No gradient passes."""
    observed, mask = (values.detach().flatten(0, 1) for values in (level.observed, level.mask))
    values = periodogram(observed, mask).unflatten(0, level.observed.shape[:2]).mean(1).flatten(1) + 1e-9
    gain = windowed(power(transfer_function(kernel.detach(), observed.shape[1:]))).flatten(1)
    used, of_scene, of_noise = _terms(observed)
    usual, stiffness = values.new_tensor(_USUAL), values.new_tensor(_STIFFNESS)
    parameters = usual.expand(len(values), -1)
    # Fisher scoring, with a limited step.
    for _ in range(_FITTING_STEPS):
        scene = gain * (parameters[:, :-2] @ of_scene.T).exp()
        model = scene + (parameters[:, -2:] @ of_noise.T).exp() + 1e-9
        scene_fraction, drift = (scene / model)[..., None], parameters - usual
        jacobian = used[:, None] * torch.cat([scene_fraction * of_scene, (1 - scene_fraction) * of_noise], 2)
        pull = jacobian.mT @ (values / model - 1).clamp_max(30)[..., None] - (stiffness * drift)[..., None]
        step = torch.linalg.solve_ex(jacobian.mT @ jacobian + stiffness.diag(), pull).result[..., 0]
        parameters = parameters + step / (step.abs().amax(1, keepdim=True) / 1.5).clamp_min(1)
    return (used * (model.log() + values / model)).sum(1) + (stiffness * drift.square()).sum(1) / 2


def _terms(like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each frequency: whether it counts, and the terms of the scene's and the noise's logarithms."""
    radius = frequencies(like).flatten()
    down, across = torch.fft.fftfreq(like.shape[1]).to(like), torch.fft.rfftfreq(like.shape[2]).to(like)
    angle, octave = torch.atan2(down[:, None], across).flatten(), (radius.clamp_min(_BAND[0]) / _PIVOT).log()
    one, twice = torch.ones_like(radius), [(2 * angle).cos(), (2 * angle).sin()]
    directions = [*twice, *(octave * term for term in twice), (4 * angle).cos(), (4 * angle).sin()]
    used = ((radius > _BAND[0]) & (radius < _BAND[1])).to(like)
    return (
        used,
        torch.stack([one, octave, octave.square(), *directions], 1),
        torch.stack([one, 4 * radius], 1),
    )
