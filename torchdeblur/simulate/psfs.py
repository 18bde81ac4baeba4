"""Random PSFs, many at a time."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from .._utils.checks import odd_size, one_of, whole_number
from .._utils.conversions import as_float
from .._utils.errors import InputError
from ..psf import models
from .camera import per_sample
from .draws import Draws, Seed

Family = Literal["gaussian", "disk", "shake", "motion", "moffat", "lorentzian", "scattering"]

_PLANAR = ("shake", "motion", "scattering")
_PATH_POINTS, _HARMONICS = 200, 12


def random_psfs(
    count: int,
    size: int | Sequence[int],
    families: Sequence[Family] = ("gaussian", "disk", "shake"),
    *,
    spatial_dims: int = 2,
    seed: Seed = None,
    device: Any = None,
) -> Tensor:
    """Draw PSFs whose widths suit their support.

    Args:
        count: How many.
        size: The odd side of the support, or one for each PSF. Smaller ones are padded with zeros.
        families: What to draw from; name one twice to draw it twice as often. `"shake"` is the trace of a
            hand, `"motion"` a straight line, and `"scattering"` a Lorentzian that may be sheared and off
            centre; those three are 2-D only. A 3-D Gaussian is longest in depth.
        spatial_dims: The PSFs' axes, from 1 to 3.
        seed: A number or a CPU generator; without one, the device's global generator is used.
        device: Where they are made.

    Returns:
        PSFs of sum 1, shaped `(count, 1, *kernel)` to blur a batch `(count, C, *space)`.

    Raises:
        ValueError: A size is even, or a family is unknown or does not exist in these dimensions.

    Examples:
        >>> random_psfs(3, [9, 15, 11], ["shake", "disk"], seed=0).shape
        torch.Size([3, 1, 15, 15])
    """
    count, spatial_dims = whole_number("count", count), whole_number("spatial_dims", spatial_dims, most=3)
    sizes = [odd_size("size", side) for side in (size if isinstance(size, Sequence) else [size] * count)]
    if len(sizes) != count:
        raise InputError(f"give one size, or one for each of {count} PSFs, got {len(sizes)}")
    if isinstance(families, str) or not families:
        raise InputError(f"families must be a list of names, got {families!r}")
    for name in families:
        if one_of("families", name, get_args(Family)) in _PLANAR and spatial_dims != 2:
            raise InputError(f"the family {name} is 2-D, and spatial_dims is {spatial_dims}")
    draws, shape = Draws(seed, device), (max(sizes),) * spatial_dims
    sides = torch.tensor(sizes, dtype=torch.float32).to(draws.device)[:, None]
    # Making every family for every PSF costs little, and spares the host a look at the choices.
    made = {name: _MAKERS[name](draws, sides, shape) for name in dict.fromkeys(families)}
    rows = torch.arange(count, device=draws.device)
    psfs = torch.stack([made[name] for name in families])[draws.integers(len(families), count), rows]
    inside = _offsets(sides, shape).abs() < sides / 2
    for axis in range(spatial_dims):
        psfs = psfs * inside.reshape(count, *[1] * axis, -1, *[1] * (spatial_dims - 1 - axis))
    return _unit_sum(psfs, spatial_dims)[:, None]


def perturb_psfs(psfs: Tensor, error: float | Tensor, *, spatial_dims: int = 2, seed: Seed = None) -> Tensor:
    """Make PSFs as wrong as a measurement or a blind search leaves them: uneven, and too wide or too narrow.

    Args:
        psfs: The true PSFs, `(..., *kernel)`. Negative entries count as zero.
        error: The relative error of an entry: a number, or one for each PSF.
        spatial_dims: How many last axes are space.
        seed: A number or a CPU generator; without one, the device's global generator is used.

    Returns:
        PSFs of sum 1, in the same shape.

    Examples:
        >>> psf = models.gaussian(2.0)
        >>> 0.05 < float((perturb_psfs(psf, 0.2, seed=0) - psf).abs().sum()) < 0.3
        True
    """
    psfs = as_float("psfs", psfs)
    draws, level = Draws(seed, psfs.device), per_sample("error", error, psfs, spatial_dims, or_zero=True)
    power = (level * draws.uniform(-1, 1, *psfs.shape[:-spatial_dims], *[1] * spatial_dims)).exp()
    return _unit_sum(psfs.relu() ** power * (level * draws.normal(*psfs.shape)).exp(), spatial_dims)


def _unit_sum(psfs: Tensor, spatial_dims: int) -> Tensor:
    return psfs / psfs.sum(tuple(range(-spatial_dims, 0)), keepdim=True)


def _offsets(sides: Tensor, shape: tuple[int, ...]) -> Tensor:
    return torch.arange(shape[0], device=sides.device) - shape[0] // 2


def _gaussian(draws: Draws, sides: Tensor, shape: tuple[int, ...]) -> Tensor:
    count = len(sides)
    if len(shape) == 3:
        first = sides * draws.uniform(1 / 10, 1 / 6, count, 1)
        ratio = draws.uniform(0.5, 1, count, 1)
    else:
        first = sides * draws.uniform(1 / 14, 1 / 7, count, 1)
        ratio = torch.where(draws.chance(0.3, count, 1), draws.uniform(0.7, 1, count, 1), 1)
    sigma = torch.cat([first, *[first * ratio] * (len(shape) - 1)], 1)
    return models.gaussian(sigma, shape, spatial_dims=len(shape))


def _disk(draws: Draws, sides: Tensor, shape: tuple[int, ...]) -> Tensor:
    return models.disk(sides * draws.uniform(1 / 7, 2 / 7, len(sides), 1), shape, spatial_dims=len(shape))


def _moffat(draws: Draws, sides: Tensor, shape: tuple[int, ...]) -> Tensor:
    fwhm = sides * draws.uniform(1 / 12, 1 / 5, len(sides), 1)
    beta = draws.uniform(1.5, 4, len(sides), *[1] * len(shape))
    return models.moffat(fwhm, beta, shape, spatial_dims=len(shape))


def _lorentzian(draws: Draws, sides: Tensor, shape: tuple[int, ...]) -> Tensor:
    return models.lorentzian(draws.uniform(0.5, 0.8, len(sides), 1), shape, spatial_dims=len(shape))


def _motion(draws: Draws, sides: Tensor, shape: tuple[int, ...]) -> Tensor:
    length = (sides - 2) * draws.uniform(0.4, 1, len(sides), 1)
    return models.motion(length, draws.uniform(0, 180, len(sides), 1, 1), shape)


def _scattering(draws: Draws, sides: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A Lorentzian from next to no blur upwards. Half are stretched, sheared and off centre."""
    each, pixels = (len(sides), 1, 1), _offsets(sides, shape)
    row, column, stretch, shear = draws.uniform(-1, 1, 4, *each) * draws.chance(0.5, *each)
    down, stretch = pixels[:, None] - 0.2 * row, (0.25 * stretch).exp()
    across = pixels - 0.2 * column + 0.3 * shear * down
    return 1 / (1 + ((down / stretch) ** 2 + (across * stretch) ** 2) / draws.uniform(0.1, 0.95, *each) ** 2)


def _shake(draws: Draws, sides: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A path whose velocity wanders, seen through a lens that is slightly soft."""
    count, time = len(sides), torch.linspace(0, 1, _PATH_POINTS, device=sides.device)
    each, harmonics = (count, 1, 1), torch.arange(1, _HARMONICS + 1, device=sides.device)
    angles = math.pi * harmonics[:, None] * time
    cosines, sines = draws.normal(2, count, 2, _HARMONICS) / harmonics ** draws.uniform(1.2, 2.2, *each)
    path = cosines @ angles.cos() + sines @ angles.sin()
    path = path - (path.amax(2, keepdim=True) + path.amin(2, keepdim=True)) / 2
    reach = (sides[..., None] / 2 - 1.5) * draws.uniform(0.5, 1, *each)
    path = path * reach / path.abs().amax((1, 2), keepdim=True)
    distance = (_offsets(sides, shape)[:, None] - path[:, :, None]) / draws.uniform(0.35, 0.8, *each, 1)
    # The floor avoids subnormal numbers, which are slow on a CPU.
    rows, columns = (-distance.square() / 2).clamp_min(-30).exp().unbind(1)
    phase = 2 * math.pi * (draws.uniform(0.5, 2, *each) * time + draws.uniform(0, 1, *each))
    return (rows * (draws.uniform(0, 1, *each) * phase.cos()).exp()) @ columns.mT


_MAKERS: dict[str, Callable[[Draws, Tensor, tuple[int, ...]], Tensor]] = {
    "gaussian": _gaussian,
    "disk": _disk,
    "shake": _shake,
    "motion": _motion,
    "moffat": _moffat,
    "lorentzian": _lorentzian,
    "scattering": _scattering,
}
