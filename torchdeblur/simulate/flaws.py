"""The ways in which real data differ from a scene under a known PSF with white noise.

A flaw wraps an exposure: it may change the scene or the PSF before it, and the data or the truth after it.
`td.noise.NoiseRule` is trained on all of `FLAWS`, so one that is added here is covered by its next training.
"""

import math
from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.batch import quantile
from .._utils.checks import one_of
from .._utils.conversions import as_float
from ..noise.spectrum import frequencies
from ..operators.fourier import filtered
from .camera import blur, gaussian_noise, poisson_noise, visible
from .compression import jpeg
from .draws import Draws, Seed
from .patterns import random_field
from .psfs import perturb_psfs

# The data and their truth.
Pair = tuple[Tensor, Tensor]
# From a scene and the true PSF to those.
Exposure = Callable[[Tensor, Tensor], Pair]


class Flaw(NamedTuple):
    """A simulator, and which of the rule's `CAUSES` it is."""

    cause: str
    expose: Callable[[Draws, Exposure, Tensor, Tensor], Pair]


def flawed(
    scene: Tensor,
    psf: Tensor,
    flaws: Collection[str] = (),
    *,
    sigma: float = 0.0,
    photons: float | None = None,
    seed: Seed = None,
) -> Pair:
    """Blur one scene and add noise, with flaws of random strength.

    Args:
        scene: A signal, an image or a volume in [0, 1].
        psf: The PSF that a solver is going to be given. Some flaws blur the scene with another.
        flaws: Names from `td.simulate.FLAWS`, such as `"jpeg"`, `"enlarged"`, `"hot pixels"` or `"wide psf"`.
        sigma: The standard deviation of white noise.
        photons: The expected count at an intensity of 1, for photon noise too.
        seed: A number or a CPU generator; without one, the device's global generator is used.

    Returns:
        The data, and what a perfect restoration would give. A caption, for one, is in both.

    Shape:
        `scene` is `(*space)` and `psf` `(*kernel)`. Borders are open, as in `blur`.

    Examples:
        >>> y, truth = flawed(torch.linspace(0, 1, 40), torch.ones(5), ["overexposed"], seed=0)
        >>> y.shape, float(y[-1]), float(truth[-1])
        (torch.Size([36]), 1.0, 1.0)
    """
    scene = as_float("scene", scene)
    psf, draws = as_float("psf", psf).to(scene), Draws(seed, scene.device)
    chosen = {one_of("flaws", name, tuple(FLAWS)) for name in flaws}

    def plain(scene: Tensor, psf: Tensor) -> Pair:
        y, dims = blur(scene, psf, spatial_dims=scene.ndim), scene.ndim
        if photons is not None:
            y = poisson_noise(y, photons=photons, spatial_dims=dims, seed=draws.generator)
        y = gaussian_noise(y, sigma=sigma, spatial_dims=dims, seed=draws.generator)
        return y, visible(scene, psf, spatial_dims=dims)

    expose: Exposure = plain
    for name in filter(chosen.__contains__, FLAWS):
        expose = partial(FLAWS[name].expose, draws, expose)
    return expose(scene, psf)


def _of_psf(change: Callable[[Draws, Tensor], Tensor]) -> Callable[[Draws, Exposure, Tensor, Tensor], Pair]:
    """A flaw in which the true PSF is a change of the given one."""
    return lambda draws, expose, scene, psf: expose(scene, change(draws, psf))


def _of_data(change: Callable[[Draws, Tensor], Tensor]) -> Callable[[Draws, Exposure, Tensor, Tensor], Pair]:
    """A flaw that a perfect restoration would take out."""

    def flaw(draws: Draws, expose: Exposure, scene: Tensor, psf: Tensor) -> Pair:
        y, truth = expose(scene, psf)
        return change(draws, y), truth

    return flaw


def _between(draws: Draws, low: float, high: float) -> float:
    return float(draws.log_uniform(low, high))


def level_at(values: Tensor, fraction: float) -> Tensor:
    """The value below which this fraction of one sample lies."""
    return quantile(values[None], values[None].isfinite(), fraction)[0]


def _places(like: Tensor, axis: int) -> Tensor:
    return torch.arange(like.shape[axis]).to(like).reshape(-1, *[1] * (like.ndim - 1 - axis % like.ndim))


def _resampled(values: Tensor, axis: int, distance: Tensor, cubic: bool = False) -> Tensor:
    """Interpolation along an axis, given the `distance` from each new pixel (a row) to each old one."""
    d = distance.abs()
    keys = torch.where(d < 1, (1.5 * d - 2.5) * d**2 + 1, (((2.5 - 0.5 * d) * d - 4) * d + 2) * (d < 2))
    weights = keys if cubic else (1 - d).relu()
    return (values.movedim(axis, -1) @ weights.T).movedim(-1, axis)


def _stretched(psf: Tensor, axis: int, factor: float) -> Tensor:
    """A PSF that is `factor` times as long along one axis, on the same support. Its sum may change."""
    places = torch.arange(psf.shape[axis]).to(psf) - psf.shape[axis] // 2
    return _resampled(psf, axis, (places[:, None] - factor * places) / max(factor, 1))


def _scaled(psf: Tensor, factor: float) -> Tensor:
    """A PSF that is `factor` times as wide, on the same support."""
    for axis in range(psf.ndim):
        psf = _stretched(psf, axis, factor)
    return psf / psf.sum()


def _turned(draws: Draws, psf: Tensor) -> Tensor:
    if psf.ndim == 1 or psf.shape[-1] != psf.shape[-2] or draws.chance(0.5):
        return psf.flip(tuple(range(psf.ndim)))
    return psf.mT if draws.chance(0.3) else psf.rot90(1, (-2, -1))


def _misshapen(draws: Draws, psf: Tensor) -> Tensor:
    """Another blur of about the same extent: stretched, lumpy, or with a halo."""
    psf = _stretched(psf.relu(), int(draws.integers(psf.ndim)), _between(draws, 0.4, 1.5))
    psf = psf * (draws.uniform(0, 0.8) * random_field(draws, (1, *psf.shape), 8)[0]).exp()
    return (psf / psf.sum()).lerp(_scaled(psf, 2), draws.uniform(0, 0.6) ** 2)


def _uneven(draws: Draws, expose: Exposure, scene: Tensor, psf: Tensor) -> Pair:
    (y, truth), (other, _) = expose(scene, psf), expose(scene, _scaled(psf, float(draws.uniform(0, 1.5))))
    region = random_field(draws, (1, *y.shape), 2 * max(y.shape))[0] - draws.uniform(-0.5, 1)
    return y.lerp(other, torch.sigmoid(_between(draws, 2, 30) * region)), truth


def _gamma(draws: Draws, expose: Exposure, scene: Tensor, psf: Tensor) -> Pair:
    gamma = float(draws.uniform(1.5, 2.4))
    y, truth = (one.relu() ** (1 / gamma) for one in expose(scene.relu() ** gamma, psf))
    return y, truth


def _overexposed(draws: Draws, expose: Exposure, scene: Tensor, psf: Tensor) -> Pair:
    y, truth = expose(scene * _between(draws, 1.1, 3), psf)
    return y.clamp_max(1), truth.clamp_max(1)


def _lights(draws: Draws, expose: Exposure, scene: Tensor, psf: Tensor) -> Pair:
    lit = draws.chance(_between(draws, 1, 8) / scene.numel(), *scene.shape)
    y, truth = expose(scene + lit * draws.log_uniform(1, 6, *scene.shape) * psf.sum() / psf.max(), psf)
    return y.clamp_max(1), truth.clamp_max(1)


def _crushed(draws: Draws, expose: Exposure, scene: Tensor, psf: Tensor) -> Pair:
    y, truth = expose(scene, psf)
    black = level_at(y, float(draws.uniform(0.05, 0.6)))
    return (y - black).relu(), (truth - black).relu()


def _interpolated(draws: Draws, pair: Pair, factor: float, shift: float) -> Pair:
    both, cubic = torch.stack(pair), bool(draws.chance(0.5))
    for axis in range(1, both.ndim):
        old = torch.arange(both.shape[axis]).to(both)
        new = ((old + 0.5) / factor - 0.5 + shift * draws.uniform(0.4, 1)).clamp(0, len(old) - 1)
        # The second term stands for the pixels beyond the ends, which a cubic kernel reaches.
        both = _resampled(both, axis, new[:, None] - old, cubic) / _resampled(
            torch.ones_like(both), axis, new[:, None] - old, cubic
        )
    return both[0], both[1]


def _enlarged(draws: Draws, expose: Exposure, scene: Tensor, psf: Tensor) -> Pair:
    factor = 2.0 if draws.chance(0.3) else _between(draws, 1.1, 4)
    return _interpolated(draws, expose(scene, _scaled(psf, 1 / factor)), factor, 0)


def _shifted(draws: Draws, expose: Exposure, scene: Tensor, psf: Tensor) -> Pair:
    return _interpolated(draws, expose(scene, psf), 1, 0.6)


def _smoothed(values: Tensor, width: float) -> Tensor:
    for axis, length in enumerate(values.shape):
        places = torch.arange(length).to(values)
        weights = (-((places[:, None] - places) / width).square().clamp_max(60) / 2).exp()
        values = (values.movedim(axis, -1) @ (weights / weights.sum(0))).movedim(-1, axis)
    return values


def _coloured_noise(draws: Draws, y: Tensor) -> Tensor:
    noise = draws.normal(1, *y.shape)
    frequency = frequencies(noise)
    # Low-pass, and at times with a power law that makes it band-pass or pink.
    response = (-2 * (math.pi * _between(draws, 0.4, 2) * frequency).square()).exp()
    response = response * (frequency + 0.01) ** (draws.uniform(-0.6, 0.6) * draws.chance(0.3))
    noise = filtered(noise, response)[0]
    return y + noise / noise.std() * y.std() * _between(draws, 0.01, 0.5)


def _median(draws: Draws, y: Tensor) -> Tensor:
    windows = y
    for axis in range(max(0, y.ndim - 2), y.ndim):
        ends = (windows.narrow(axis, 0, 1), windows, windows.narrow(axis, -1, 1))
        windows = torch.cat(ends, axis).unfold(axis, 3, 1)
    return windows.flatten(y.ndim).median(-1).values


def _sharpened(draws: Draws, y: Tensor) -> Tensor:
    return y + _between(draws, 0.3, 2) * (y - _smoothed(y, _between(draws, 0.7, 3)))


def _hum(draws: Draws, y: Tensor) -> Tensor:
    direction = draws.normal(y.ndim) * (draws.chance(0.7, y.ndim) + 1e-3)
    direction = direction / direction.norm() * _between(draws, 0.04, 0.45)
    phase = sum(rate * _places(y, axis) for axis, rate in enumerate(direction)) + draws.uniform(0, 1)
    return y + y.std() * _between(draws, 0.015, 0.3) * (2 * math.pi * phase).sin()


def _banding(draws: Draws, y: Tensor) -> Tensor:
    lines = draws.normal(*y.shape).narrow(-1 - int(draws.integers(min(y.ndim, 2))), 0, 1)
    return y + y.std() * _between(draws, 0.01, 0.3) * lines


def _flicker(draws: Draws, y: Tensor) -> Tensor:
    """A gain for each plane of a volume, row of an image or sample of a signal."""
    return y * (1 + _between(draws, 0.005, 0.08) * draws.normal(len(y), *[1] * (y.ndim - 1)))


def _hot_pixels(draws: Draws, y: Tensor) -> Tensor:
    hit = draws.chance(_between(draws, 1 / y.numel(), max(0.02, 2 / y.numel())), *y.shape)
    for _ in range(int(draws.integers(5) * draws.chance(0.3))):  # A cosmic ray's track.
        hit = hit | hit.roll(1, -1 - int(draws.integers(min(y.ndim, 2))))
    hot = y + (y.max() - y.min()) * _between(draws, 0.2, 5) * draws.uniform(0.3, 1, *y.shape)
    dead = draws.chance(float(draws.integers(3)) / 3, *y.shape)
    return torch.where(hit, torch.where(dead, 0, hot.clamp_max(1) if draws.chance(0.5) else hot), y)


def _dead_line(draws: Draws, y: Tensor) -> Tensor:
    axis = -1 - int(draws.integers(min(y.ndim, 2)))
    return torch.where(_places(y, axis) == draws.integers(y.shape[axis]), draws.chance(0.3).to(y), y)


def _caption(draws: Draws, expose: Exposure, scene: Tensor, psf: Tensor) -> Pair:
    y, truth = expose(scene, psf)
    ink = torch.ones_like(y, dtype=torch.bool)
    for axis, longest in zip((-1, -2)[: y.ndim], (0.7 if y.ndim > 1 else 0.1, 0.2), strict=False):
        start, length = draws.uniform(0, 0.8) * y.shape[axis], 1 + draws.uniform(0, longest) * y.shape[axis]
        ink = ink & (_places(y, axis) >= start) & (_places(y, axis) < start + length)
    cover = ink.to(y)
    if draws.chance(0.75):  # Strokes like those of letters, with smooth edges; and otherwise a scale bar.
        size = _between(draws, 5, 20)
        strokes = (random_field(draws, (1, *y.shape[-2:]), size)[0] * size / _between(draws, 2, 8)).abs()
        cover = cover * (1.3 - 2 * strokes).clamp(0, 1) if draws.chance(0.6) else cover * (strokes < 0.5)
    value = y.max().clamp_min(1) * draws.chance(0.75)
    return y.lerp(value, cover), truth.lerp(value, cover)


def _fill(draws: Draws, expose: Exposure, scene: Tensor, psf: Tensor) -> Pair:
    y, truth = expose(scene, psf)
    slopes = draws.normal(y.ndim) * (draws.chance(0.6, y.ndim) + 1e-3)
    across = sum(slope * _places(y, axis) for axis, slope in enumerate(slopes)) + torch.zeros_like(y)
    across = random_field(draws, (1, *y.shape), 60)[0] if draws.chance(0.3) else across
    blank = across > level_at(across, float(draws.uniform(0.65, 0.98)))
    value = (0.0, 0.0, 0.0, 1.0, -99.0)[int(draws.integers(5))]
    return torch.where(blank, value, y), torch.where(blank, value, truth)


def _jpeg(draws: Draws, y: Tensor) -> Tensor:
    planes = y.reshape(-1, 1, *(1, *y.shape)[-2:])
    return jpeg(planes.clamp(0, 1), 100 - int(_between(draws, 2, 60))).reshape(y.shape)


def _posterised(draws: Draws, y: Tensor) -> Tensor:
    levels = _between(draws, 8, 64)
    return (y * levels).round() / levels


# In the order in which they happen to the light.
FLAWS = {
    "wide psf": Flaw("wide", _of_psf(lambda draws, psf: _scaled(psf, 1 - _between(draws, 0.05, 0.75)))),
    "needless psf": Flaw("wide", _of_psf(lambda draws, psf: _scaled(psf, 0))),
    "narrow psf": Flaw("psf", _of_psf(lambda draws, psf: _scaled(psf, _between(draws, 1.05, 1.6)))),
    "turned psf": Flaw("psf", _of_psf(_turned)),
    "misshapen psf": Flaw("psf", _of_psf(_misshapen)),
    "measured psf": Flaw(
        "psf",
        _of_psf(
            lambda draws, psf: perturb_psfs(
                psf, _between(draws, 0.03, 0.5), spatial_dims=psf.ndim, seed=draws.generator
            )
        ),
    ),
    "uneven blur": Flaw("psf", _uneven),
    "gamma": Flaw("psf", _gamma),
    "overexposed": Flaw("foreign", _overexposed),
    "clipped lights": Flaw("foreign", _lights),
    "clipped shadows": Flaw("foreign", _crushed),
    "hot pixels": Flaw("foreign", _of_data(_hot_pixels)),
    "dead line": Flaw("foreign", _of_data(_dead_line)),
    "hum": Flaw("noise", _of_data(_hum)),
    "banding": Flaw("noise", _of_data(_banding)),
    "flicker": Flaw("noise", _of_data(_flicker)),
    "coloured noise": Flaw("noise", _of_data(_coloured_noise)),
    "median": Flaw("noise", _of_data(_median)),
    "smoothed": Flaw("noise", _of_data(lambda draws, y: _smoothed(y, _between(draws, 0.4, 1.3)))),
    "sharpened": Flaw("wide", _of_data(_sharpened)),
    "shifted": Flaw("noise", _shifted),
    "enlarged": Flaw("noise", _enlarged),
    "fill": Flaw("foreign", _fill),
    "caption": Flaw("foreign", _caption),
    "posterised": Flaw("noise", _of_data(_posterised)),
    "jpeg": Flaw("noise", _of_data(_jpeg)),
}
