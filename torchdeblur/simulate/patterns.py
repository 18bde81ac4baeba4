"""Generated grey scenes in one to three dimensions: the sparse, smooth and periodic ones of measurements."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from .._utils.checks import one_of, whole_number
from ..noise.spectrum import frequencies
from ..operators.fourier import filtered
from .draws import Draws, Seed

Pattern = Literal["points", "clouds", "blobs", "filaments", "grating", "bars"]


def random_patterns(
    count: int, shape: Sequence[int], kind: Pattern, *, seed: Seed = None, device: Any = None
) -> Tensor:
    """Generate sharp grey signals, images or volumes.

    Args:
        count: How many.
        shape: Their shape, with 1 to 3 axes.
        kind: `"points"` for stars, beads or spectral lines; `"clouds"` for a smooth or rough random field;
            `"blobs"` for textured objects with edges; `"filaments"` for thin curves or membranes; `"grating"`
            for a lattice, which may be chirped; or `"bars"` for stripes or checks of uneven widths.
        seed: A number or a CPU generator; without one, the device's global generator is used.
        device: Where they are made.

    Returns:
        Scenes `(count, 1, *shape)` in [0, 1].

    Examples:
        >>> random_patterns(2, (8, 16, 16), "filaments", seed=0).shape
        torch.Size([2, 1, 8, 16, 16])
    """
    one_of("the number of axes", len(shape), (1, 2, 3))
    full = (whole_number("count", count), *(whole_number("shape", length) for length in shape))
    return unit_range(_MAKERS[one_of("kind", kind, get_args(Pattern))](Draws(seed, device), full))[:, None]


def random_field(
    draws: Draws, shape: Sequence[int], size: float | Tensor, slope: float | Tensor = 4
) -> Tensor:
    """Gaussian fields `(count, *space)` of variance 1, with a power law below features of `size` pixels."""
    noise = draws.normal(*shape)
    field = filtered(noise, (1 + (size * frequencies(noise)).square()) ** (-slope / 2))
    deviation, mean = torch.std_mean(field, tuple(range(1, len(shape))), correction=0, keepdim=True)
    return (field - mean) / (deviation + 1e-12)


def _each(shape: Sequence[int]) -> tuple[int, ...]:
    return shape[0], *[1] * (len(shape) - 1)


def unit_range(scenes: Tensor) -> Tensor:
    """Each scene of a batch, stretched to [0, 1]."""
    low, high = (bound.reshape(_each(scenes.shape)) for bound in scenes.flatten(1).aminmax(dim=1))
    return (scenes - low) / (high - low + 1e-12)


def _points(draws: Draws, shape: Sequence[int]) -> Tensor:
    each, pixels = _each(shape), math.prod(shape[1:])
    density = draws.log_uniform(2 / pixels, max(0.3, 4 / pixels), *each)
    points = (draws.uniform(0, 1, *shape) < density) * draws.uniform(0, 1, *shape) ** draws.uniform(
        0, 6, *each
    )
    width = draws.uniform(0.3, 2, *each) * draws.chance(0.6, *each)
    # A profile between a Lorentzian and a Gaussian.
    decay = (2 * math.pi * width * frequencies(points)) ** draws.uniform(1.3, 2.4, *each).clamp_max(2)
    points = unit_range(filtered(points, (-decay / 2).exp()).relu())
    return points + draws.log_uniform(0.01, 0.5, *each) * draws.chance(0.4, *each) * _clouds(draws, shape)


def _clouds(draws: Draws, shape: Sequence[int]) -> Tensor:
    each = _each(shape)
    field = random_field(draws, shape, draws.log_uniform(4, 100, *each), draws.uniform(1, 5, *each))
    return unit_range((field * draws.log_uniform(0.05, 1.5, *each)).exp())


def _blobs(draws: Draws, shape: Sequence[int]) -> Tensor:
    each = _each(shape)
    size = draws.log_uniform(10, 80, *each)
    height = random_field(draws, shape, size, draws.uniform(2.5, 5, *each)) - draws.uniform(-0.5, 1.8, *each)
    inside = torch.sigmoid(height * size * draws.log_uniform(0.3, 5, *each))
    return inside * (1 - draws.uniform(0, 1, *each) * _clouds(draws, shape))


def _filaments(draws: Draws, shape: Sequence[int]) -> Tensor:
    each = _each(shape)
    size, width = draws.log_uniform(20, 150, *each), draws.uniform(1, 5, *each)
    first, second = ((random_field(draws, shape, size) * size / width).square() for _ in range(2))
    # Where one field is zero lies a curve in a plane and a membrane in a volume; where two are, a curve.
    distance = first + second * draws.chance(0.5 * (len(shape) == 4), *each)
    lines = (-distance.clamp_max(60) / 2).exp() * _clouds(draws, shape).lerp(torch.ones_like(first), 0.2)
    return lines + draws.uniform(0, 0.6, *each) * draws.chance(0.5, *each) * _blobs(draws, shape)


def _distances(draws: Draws, shape: Sequence[int]) -> list[Tensor]:
    """Each pixel's place along two perpendicular directions, which are often the rows and columns."""
    each = _each(shape)
    lines = (torch.arange(length, device=draws.device) - length / 2 for length in (1, *shape[1:])[-2:])
    down, across = (
        grid.reshape(shape[-2:] if len(shape) > 2 else -1) for grid in torch.meshgrid(*lines, indexing="ij")
    )
    if len(shape) == 2:
        return [across.expand(shape), torch.zeros_like(across).expand(shape)]
    angle = torch.where(
        draws.chance(0.5, *each), draws.uniform(0, math.pi, *each), math.pi / 2 * draws.chance(0.5, *each)
    )
    cos, sin = angle.cos(), angle.sin()
    return [(cos * across + sin * down).expand(shape), (cos * down - sin * across).expand(shape)]


def _grating(draws: Draws, shape: Sequence[int]) -> Tensor:
    each, (u, v) = _each(shape), _distances(draws, shape)
    rate, rings = 2 * math.pi / draws.log_uniform(3, 40, *each), draws.chance(0.15, *each)
    along = torch.where(rings, u.hypot(v), u)
    along = along * (1 + draws.chance(0.25, *each) * along / max(shape[1:]))
    wave = (rate * along + draws.uniform(0, 2 * math.pi, *each)).sin()
    wave = wave * torch.where(draws.chance(0.4, *each) & ~rings, (rate * v).cos(), 1)
    wave = torch.sigmoid(draws.log_uniform(0.3, 30, *each) * (wave - draws.uniform(-0.7, 0.7, *each) ** 3))
    return _shaded(draws, unit_range(wave))


def _bars(draws: Draws, shape: Sequence[int]) -> Tensor:
    each, count = _each(shape), 2 * max(shape[1:]) + 1
    width, levels = draws.uniform(1.5, 10, *each), draws.uniform(0, 1, shape[0], count)
    levels = torch.where(draws.chance(0.7, shape[0], 1), levels.round(), levels)
    u, v = ((place / width).floor().long() for place in _distances(draws, shape))
    cells = u + 37 * v * draws.chance(0.35, *each)
    return _shaded(draws, levels.gather(1, cells.flatten(1) % count).reshape(shape))


def _shaded(draws: Draws, pattern: Tensor) -> Tensor:
    """Half of the patterns are unevenly lit, or fill only a part of the frame."""
    shape, each = pattern.shape, _each(pattern.shape)
    light = torch.where(draws.chance(0.5, *each), _clouds(draws, shape), _blobs(draws, shape))
    return pattern * torch.where(draws.chance(0.5, *each), light, 1)


_MAKERS: dict[str, Callable[[Draws, Sequence[int]], Tensor]] = {
    "points": _points,
    "clouds": _clouds,
    "blobs": _blobs,
    "filaments": _filaments,
    "grating": _grating,
    "bars": _bars,
}
