"""PSFs given by a formula.

Every model sums to 1 and has its centre at index `size // 2`. Widths are in pixels. A width may be a
number, one number for each axis, or a tensor. The result then takes that tensor's type and device and is
differentiable in it; a tensor shaped `(*batch, 1)` or `(*batch, axes)` gives a batch of PSFs. When `size`
is given, no value is read back from a tensor, so its range is not checked either.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.checks import per_axis
from .._utils.errors import InputError

Width = float | Sequence[float] | Tensor
Size = int | Sequence[int]
Device = torch.device | str | None

# First zero of the Bessel function J₁, where the Airy pattern has its first dark ring.
AIRY_ZERO = 3.8317059702075125

# A default size beyond this many elements comes from a mistyped width, and would only exhaust memory.
_MOST_ELEMENTS = 2**28
# Each model's name for its width, and the radius of its default support for such a width.
_WIDTHS: dict[str, tuple[str, Callable[[float], float]]] = {
    "gaussian": ("sigma", lambda width: 4 * width),
    "lorentzian": ("gamma", lambda width: 15 * max(width, 1)),
    "moffat": ("fwhm", lambda width: 4 * width),
    "airy": ("radius", lambda width: 6 * width),
    "disk": ("radius", lambda width: width - 0.5),
    "motion": ("length", lambda width: width / 2),
}


class _Samples(NamedTuple):
    """Where a model is evaluated. Both lists hold one tensor for each axis, and all broadcast together."""

    offsets: list[Tensor]
    widths: list[Tensor]
    dtype: torch.dtype

    def squared_radius(self) -> Tensor:
        """The squared distance from the centre, in widths."""
        squares = [(offset / width) ** 2 for offset, width in zip(self.offsets, self.widths, strict=True)]
        return sum(squares[1:], squares[0])

    def normalise(self, values: Tensor) -> Tensor:
        return (values / values.sum(tuple(range(-len(self.offsets), 0)), keepdim=True)).to(self.dtype)


def check_default_size(name: str, value: object, shape: Sequence[int]) -> None:
    """Raise if a setting implies a PSF of more than `_MOST_ELEMENTS` elements."""
    if math.prod(shape) > _MOST_ELEMENTS:
        raise InputError(f"{name} = {value!r} would need a PSF of shape {tuple(shape)}; check its unit")


def _count_axes(spatial_dims: int, *per_axis: int) -> int:
    """The number of axes: the length of a per-axis argument if there is one, else `spatial_dims`."""
    axes = next((count for count in per_axis if count > 1), spatial_dims)
    if axes not in (1, 2, 3):
        raise InputError(f"a PSF has 1, 2 or 3 axes; got {axes}")
    return axes


def kernel_shape(
    model: str, widths: Sequence[float], listed: int, size: Size | None, spatial_dims: int = 2
) -> tuple[int, ...]:
    """The shape of a model's kernel, without making it. Each kernel has `listed` of the `widths`."""
    (name, reach), given = _WIDTHS[model], widths[0] if len(widths) == 1 else widths
    if not all(0 < width < math.inf for width in widths):
        raise InputError(f"{name} must be positive and finite; got {given!r}")
    axes = _count_axes(spatial_dims, listed, len(size) if isinstance(size, Sequence) else 1)
    if size is None:
        size = [2 * math.ceil(reach(max(widths[axis % listed :: listed]))) + 1 for axis in range(axes)]
        check_default_size(name, given, size)
    check_default_size("size", size, shape := per_axis("size", size, axes))
    return shape


def box_shape(size: Size, spatial_dims: int = 2) -> tuple[int, ...]:
    """The shape of a `box`, which has a size and no width."""
    shape = per_axis("size", size, _count_axes(spatial_dims, len(size) if isinstance(size, Sequence) else 1))
    check_default_size("size", size, shape)
    return shape


def _sample(
    model: str, width: Width, size: Size | None, spatial_dims: int, dtype: torch.dtype | None, device: Device
) -> _Samples:
    """Build the sampling grid."""
    numbers: list[float] = []
    if isinstance(width, Tensor):
        dtype = dtype or (width.dtype if width.is_floating_point() else None)
        device = device or width.device
        if size is None:
            numbers = torch.atleast_1d(width.detach()).flatten().tolist()
    else:
        numbers = torch.as_tensor(width, dtype=torch.float64, device="cpu").flatten().tolist()

    dtype = dtype or torch.get_default_dtype()
    working = torch.promote_types(dtype, torch.float32)
    widths = width.to(device, working) if isinstance(width, Tensor) else torch.tensor(numbers, dtype=working)
    widths = torch.atleast_1d(widths).to(device)
    listed = widths.shape[-1]
    axes = len(shape := kernel_shape(model, numbers, listed, size, spatial_dims))
    offsets = [
        (torch.arange(n, dtype=working, device=widths.device) - n // 2).reshape(n, *[1] * (axes - 1 - axis))
        for axis, n in enumerate(shape)
    ]
    each = [widths[..., axis % listed].reshape(widths.shape[:-1] + (1,) * axes) for axis in range(axes)]
    return _Samples(offsets, each, dtype)


def gaussian(
    sigma: Width,
    size: Size | None = None,
    *,
    spatial_dims: int = 2,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    """A Gaussian, exp(−r² / 2σ²), sampled at the pixel centres.

    Args:
        sigma: Standard deviation. The full width at half maximum is 2.355 σ.
        size: Side, or shape. By default it reaches 4 σ from the centre.
        spatial_dims: Number of axes, unless `sigma` or `size` lists one value for each.
        dtype: Type of the result.
        device: Device of the result.

    Returns:
        The PSF, of sum 1, centred at index `size // 2`.

    Raises:
        ValueError: `sigma` is not positive and finite, or the size is invalid or not of 1 to 3 axes.

    Shape:
        - sigma: `()`, `(*batch, 1)` or `(*batch, axes)`.
        - Output: `(*batch, *size)`.

    References:
        Hansen, Nagy and O'Leary (2006), [Deblurring Images](https://doi.org/10.1137/1.9780898718874).

    Examples:
        One σ from the centre, the value is exp(−1/2) of the peak.

        >>> psf = gaussian(2.0)
        >>> round(float(psf[8, 10] / psf[8, 8]), 3)
        0.607
        >>> gaussian((3.0, 1.0, 1.0)).shape
        torch.Size([25, 9, 9])
    """
    at = _sample("gaussian", sigma, size, spatial_dims, dtype, device)
    return at.normalise(torch.exp(-0.5 * at.squared_radius()))


def lorentzian(
    gamma: Width,
    size: Size | None = None,
    *,
    spatial_dims: int = 2,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    """A Lorentzian, 1 / (1 + r² / γ²), sampled at the pixel centres: a model of scattering.

    Args:
        gamma: Half width at half maximum.
        size: Side, or shape. By default 31, and wider in proportion for γ above 1. In two or three
            dimensions the integral diverges, so the size is part of the model.
        spatial_dims: Number of axes, unless `gamma` or `size` lists one value for each.
        dtype: Type of the result.
        device: Device of the result.

    Returns:
        The PSF, of sum 1, centred at index `size // 2`.

    Raises:
        ValueError: `gamma` is not positive and finite, or the size is invalid or not of 1 to 3 axes.

    Shape:
        - gamma: `()`, `(*batch, 1)` or `(*batch, axes)`.
        - Output: `(*batch, *size)`.

    Examples:
        The value is 1/2 of the peak at γ from the centre, and 1/10 at 3 γ.

        >>> psf = lorentzian(1.0)
        >>> [round(float(psf[15, 15 + r] / psf[15, 15]), 3) for r in (1, 3)]
        [0.5, 0.1]
    """
    at = _sample("lorentzian", gamma, size, spatial_dims, dtype, device)
    return at.normalise(1 / (1 + at.squared_radius()))


def moffat(
    fwhm: Width,
    beta: float | Tensor = 2.5,
    size: Size | None = None,
    *,
    spatial_dims: int = 2,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    """A Moffat profile, (1 + r² / α²)^−β: a star seen through the atmosphere.

    Args:
        fwhm: Full width at half maximum, which is 2 α √(2^(1/β) − 1).
        beta: The decay exponent of the wings. The profile tends to a Gaussian as it grows.
        size: Side, or shape. By default it reaches 4 full widths from the centre.
        spatial_dims: Number of axes, unless `fwhm` or `size` lists one value for each.
        dtype: Type of the result.
        device: Device of the result.

    Returns:
        The PSF, of sum 1, centred at index `size // 2`.

    Raises:
        ValueError: `fwhm` or `beta` is not positive and finite, or the size is invalid or not of 1 to 3 axes.

    Shape:
        - fwhm: `()`, `(*batch, 1)` or `(*batch, axes)`.
        - Output: `(*batch, *size)`.

    References:
        [Moffat (1969)](https://ui.adsabs.harvard.edu/abs/1969A%26A.....3..455M/abstract),
        Astronomy and Astrophysics 3, 455.

    Examples:
        `beta` changes the wings, here at 6 pixels from the centre, but not the half maximum at 2 pixels.

        >>> for beta in (1.0, 2.5):
        ...     psf = moffat(4.0, beta, size=21)
        ...     print([round(float(psf[10, 10 + r] / psf[10, 10]), 2) for r in (2, 6)])
        [0.5, 0.1]
        [0.5, 0.03]
    """
    if not isinstance(beta, Tensor) and not 0 < beta < math.inf:
        raise InputError(f"beta must be positive and finite; got {beta!r}")
    at = _sample("moffat", fwhm, size, spatial_dims, dtype, device)
    return at.normalise((1 + 4 * (2 ** (1 / beta) - 1) * at.squared_radius()) ** -beta)


def airy(
    radius: Width, size: Size | None = None, *, dtype: torch.dtype | None = None, device: Device = None
) -> Tensor:
    """The Airy pattern of a perfect circular aperture, (2 J₁(v) / v)², integrated over each pixel.

    Args:
        radius: Radius of the first dark ring: 0.61 λ / NA in a microscope, 1.22 λ / D in a telescope. The
            full width at half maximum is 0.844 of it.
        size: Side, or shape. By default it reaches 6 radii from the centre and holds 97% of the light.
        dtype: Type of the result.
        device: Device of the result.

    Returns:
        The PSF, of sum 1, centred at index `size // 2`.

    Raises:
        ValueError: `radius` is not positive and finite, or the size is invalid or not of two axes.

    Shape:
        - radius: `()`, `(*batch, 1)` or `(*batch, 2)`.
        - Output: `(*batch, h, w)`.

    References:
        Born and Wolf (1999), [Principles of Optics](https://doi.org/10.1017/CBO9781139644181).

    Examples:
        The profile is dark at `radius`, and the first bright ring has 1.7% of the peak.

        >>> profile = airy(9.0)[54, 54:67:3]
        >>> [round(float(value), 3) for value in profile / profile[0]]
        [1.0, 0.657, 0.146, 0.001, 0.017]
    """
    at = _sample("airy", radius, size, 2, dtype, device)
    if len(at.offsets) != 2:
        raise InputError("the Airy pattern has two axes; widefield is the model with three")
    # Gauss-Legendre nodes in each pixel: two are enough for a pattern that is known to be wide.
    parts = 2 if not isinstance(radius, Tensor) and np.min(radius) >= 8 else 5
    nodes, weights = (
        at.offsets[0].new_tensor(values / 2) for values in np.polynomial.legendre.leggauss(parts)
    )
    down, along = ((offset.reshape(-1, 1) + nodes).flatten() for offset in at.offsets)
    rows, columns = AIRY_ZERO * down[:, None] / at.widths[0], AIRY_ZERO * along / at.widths[1]
    # The amplitude is the Fourier transform of a disk, computed by quadrature over its chords. Unlike torch's
    # Bessel function, this is differentiable. It is exact to rounding for radii above half a pixel.
    chords = 2 * (len(down) + len(along)) // parts + 16
    angle = (torch.arange(chords, dtype=rows.dtype, device=rows.device) + 0.5) * (math.pi / chords)
    across = angle.sin()[:, None] ** 2 * torch.sinc(angle.sin()[:, None] * columns / math.pi)
    fine = ((torch.cos(rows * angle.cos()) @ across) ** 2).unflatten(-1, (-1, parts)) @ weights
    return at.normalise(weights @ fine.unflatten(-2, (-1, parts)))


def disk(
    radius: Width,
    size: Size | None = None,
    *,
    spatial_dims: int = 2,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    """A uniform disk (a ball in 3-D) with an anti-aliased edge: a lens out of focus.

    Args:
        radius: Radius. One for each axis gives an ellipse.
        size: Side, or shape. By default the smallest that holds the disk.
        spatial_dims: Number of axes, unless `radius` or `size` lists one value for each.
        dtype: Type of the result.
        device: Device of the result.

    Returns:
        The PSF, of sum 1, centred at index `size // 2`.

    Raises:
        ValueError: `radius` is not positive and finite, or the size is invalid or not of 1 to 3 axes.

    Shape:
        - radius: `()`, `(*batch, 1)` or `(*batch, axes)`.
        - Output: `(*batch, *size)`.

    References:
        Hansen, Nagy and O'Leary (2006), [Deblurring Images](https://doi.org/10.1137/1.9780898718874).

    Examples:
        The edge passes through the centres of the outer pixels, which get half the weight.

        >>> row = disk(3.0)[3]
        >>> [round(float(value), 2) for value in row / row.max()]
        [0.5, 1.0, 1.0, 1.0, 1.0, 1.0, 0.5]
    """
    at = _sample("disk", radius, size, spatial_dims, dtype, device)
    # The floor keeps the root's gradient finite at the centre.
    relative = at.squared_radius().clamp_min(1e-12).sqrt()
    distance = sum((offset**2 for offset in at.offsets[1:]), at.offsets[0] ** 2).sqrt()
    covered = (0.5 + distance / relative - distance).clamp(0, 1)
    return at.normalise(torch.where(distance == 0, 1.0, covered))


def box(
    size: Size, *, spatial_dims: int = 2, dtype: torch.dtype | None = None, device: Device = None
) -> Tensor:
    """A uniform square, or rectangle.

    Args:
        size: Side, or shape.
        spatial_dims: Number of axes, unless `size` lists one value for each.
        dtype: Type of the result.
        device: Device of the result.

    Returns:
        The PSF, with equal entries of sum 1.

    Raises:
        ValueError: A side is below 1, or the number of axes is not 1, 2 or 3.

    Shape:
        - Output: `size`, repeated `spatial_dims` times if it is one number.

    Examples:
        >>> box(2).tolist()
        [[0.25, 0.25], [0.25, 0.25]]
    """
    shape = box_shape(size, spatial_dims)
    return torch.full(shape, 1 / math.prod(shape), dtype=dtype, device=device)


def motion(
    length: float | Tensor,
    angle: float | Tensor = 0.0,
    size: Size | None = None,
    *,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    """An anti-aliased straight line, one pixel wide: uniform motion during the exposure.

    Args:
        length: Distance moved.
        angle: Direction in degrees, anticlockwise from the horizontal as the image is displayed.
        size: Side, or shape. By default a square that holds the line at any angle.
        dtype: Type of the result.
        device: Device of the result.

    Returns:
        The PSF, of sum 1, centred at index `size // 2`.

    Raises:
        ValueError: `length` is not positive and finite, `angle` is not finite, or the size is invalid or not
            of two axes.

    Shape:
        - length: `()` or `(*batch, 1)`.
        - Output: `(*batch, h, w)`.

    Examples:
        A horizontal motion of 4 pixels covers three pixels fully and two by half.

        >>> motion(4.0)[2].tolist()
        [0.125, 0.25, 0.25, 0.25, 0.125]
    """
    if isinstance(angle, Tensor):
        if not isinstance(length, Tensor) and angle.is_floating_point():
            dtype, device = dtype or angle.dtype, device or angle.device
    elif not math.isfinite(angle):
        raise InputError(f"angle must be finite; got {angle!r}")
    at = _sample("motion", length, size, 2, dtype, device)
    if len(at.offsets) != 2:
        raise InputError("a motion blur has two axes")
    rows, columns = at.offsets
    turn = torch.as_tensor(angle, dtype=rows.dtype, device=rows.device) * (math.pi / 180)
    along = columns * turn.cos() - rows * turn.sin()
    across = columns * turn.sin() + rows * turn.cos()
    return at.normalise((at.widths[0] / 2 + 0.5 - along.abs()).clamp(0, 1) * (1 - across.abs()).clamp_min(0))
