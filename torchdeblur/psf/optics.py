"""The 3-D PSFs of fluorescence microscopes: widefield, confocal, multiphoton and light-sheet."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils.checks import flag, per_axis, positive, whole_number
from .._utils.errors import InputError, InputTypeError
from .lens import Microscope, Sampling
from .models import Device, Size, check_default_size
from .pupil import Pupil

Number = float | Tensor
Zernike = Mapping[int, Number] | Sequence[float] | Tensor

# Beyond these, a number is in another unit than was meant: a pinhole in Airy units, a depth in wavelengths,
# and a Zernike term in radians.
_MOST = {"pinhole": 20, "depth": 10_000, "zernike": 20, "photons": 4}
_MOST_TERMS = 66


def widefield(
    na: Number,
    wavelength: Number,
    refractive_index: Number,
    voxel_size: Sequence[float],
    size: Size | None = None,
    *,
    sample_index: Number | None = None,
    depth: Number = 0.0,
    zernike: Zernike | None = None,
    vectorial: bool = False,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    """The PSF of a widefield microscope, integrated over each pixel and shaped (depth, height, width).

    Without aberration its full widths at half maximum are close to 0.51 λ / NA across and
    0.88 λ / (n − √(n² − NA²)) in depth. Any number but the voxel's size may be a tensor: the result is
    differentiable in it, and its axes become batch axes.

    Args:
        na: Numerical aperture of the objective.
        wavelength: Emission wavelength in vacuum, in the unit of `voxel_size`.
        refractive_index: Index of the immersion medium: 1 for air, 1.33 for water, 1.515 for oil.
        voxel_size: Depth, height and width of a voxel; or its depth and one lateral size. The depth is the
            step of the stage.
        size: Side, or shape. By default it reaches three axial widths from the focus, and is wide enough
            for the cone of light at that depth. To remove a stack's haze, give twice the stack's depth.
        sample_index: Index of the sample; by default the immersion medium's.
        depth: The point's distance from the coverslip, in the unit of `voxel_size`. Later planes are focused
            deeper; for a stack that runs the other way, flip the result. The brightest plane is the middle
            one.
        zernike: Aberrations in radians RMS: a dictionary by Noll's index, such as `{11: 0.3}` for spherical
            aberration, or all the terms in his order from 1.
        vectorial: Follow the polarisation, for freely turning dipoles. At NA 1.4 that is wider by a tenth.
        dtype: Type of the result.
        device: Device of the result.

    Returns:
        The PSF, of sum 1, centred at index `size // 2`.

    Raises:
        ValueError: A value is outside its range, `na` is not below `refractive_index`, `voxel_size` has
            another length than 2 or 3, or it and `wavelength` appear to be in different units.

    Shape:
        - Each number: `()` or `(*batch,)`; zernike: `(terms,)` or `(*batch, terms)`.
        - Output: `(*batch, D, H, W)`.

    References:
        - [Gibson and Lanni (1992)](https://doi.org/10.1364/JOSAA.9.000154), for the scalar model.
        - [Török and Varga (1997)](https://doi.org/10.1364/AO.36.002305), for the vectorial one.
        - [Noll (1976)](https://doi.org/10.1364/JOSA.66.000207)

    Examples:
        The lateral width in µm is near 0.51 λ / NA = 0.19. PSFs at several depths make a `Grid`.

        >>> import torch, torchdeblur as td
        >>> psf = widefield(1.4, 0.52, 1.515, voxel_size=(0.2, 0.05, 0.05), size=(15, 31, 31))
        >>> round(0.05 * td.psf.fwhm(psf)[-1], 2)
        0.19
        >>> depths = torch.tensor([2.0, 6.0, 10.0]).reshape(3, 1, 1)
        >>> td.psf.Grid(widefield(1.4, 0.52, 1.515, (0.2, 0.1), 15, sample_index=1.38, depth=depths))
        Grid(nodes=(3, 1, 1), kernel=(15, 15, 15))
    """
    numbers = _shared(na, wavelength, refractive_index, sample_index, depth)
    return _kernels(numbers, zernike, vectorial, voxel_size, size, dtype, device)


def confocal(
    na: Number,
    excitation: Number,
    wavelength: Number,
    refractive_index: Number,
    voxel_size: Sequence[float],
    size: Size | None = None,
    *,
    pinhole: Number = 1.0,
    sample_index: Number | None = None,
    depth: Number = 0.0,
    zernike: Zernike | None = None,
    vectorial: bool = False,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    """The PSF of a point-scanning confocal microscope: the laser's spot, times what passes the pinhole.

    The laser fills the pupil and is circularly polarised. A spinning disk's crosstalk is left out.

    Args:
        na: Numerical aperture of the objective.
        excitation: The laser's wavelength, in the unit of `voxel_size`.
        wavelength: Emission wavelength.
        refractive_index: Index of the immersion medium.
        voxel_size: Depth, height and width of a voxel; or its depth and one lateral size.
        size: Side, or shape. By default it reaches three widefield widths in depth, more for a wide pinhole.
        pinhole: Its diameter in Airy units, which are 1.22 `wavelength` / `na` in the sample.
        sample_index: As for `widefield`.
        depth: As for `widefield`.
        zernike: As for `widefield`, in radians at the emission wavelength.
        vectorial: As for `widefield`.
        dtype: Type of the result.
        device: Device of the result.

    Returns:
        The PSF, of sum 1, centred at index `size // 2`.

    Raises:
        ValueError: As for `widefield`.

    Shape:
        As for `widefield`.

    References:
        [Wilson (2011)](https://doi.org/10.1111/j.1365-2818.2011.03549.x)

    Examples:
        Closing the pinhole narrows the PSF; these are widths in µm.

        >>> import torch, torchdeblur as td
        >>> psfs = confocal(1.4, 0.488, 0.52, 1.515, (0.1, 0.03), 21, pinhole=torch.tensor([2.0, 0.2]))
        >>> [round(0.03 * td.psf.fwhm(psf)[-1], 2) for psf in psfs]
        [0.18, 0.14]
    """
    numbers = _shared(na, wavelength, refractive_index, sample_index, depth)
    numbers |= {"excitation": excitation, "pinhole": pinhole}
    return _kernels(numbers, zernike, vectorial, voxel_size, size, dtype, device)


def multiphoton(
    na: Number,
    wavelength: Number,
    refractive_index: Number,
    voxel_size: Sequence[float],
    size: Size | None = None,
    *,
    photons: Number = 2,
    sample_index: Number | None = None,
    depth: Number = 0.0,
    zernike: Zernike | None = None,
    vectorial: bool = False,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    """The PSF of a two-photon microscope: the square of the laser's spot. All the emission is collected.

    The laser fills the pupil and is circularly polarised. Scattering in the sample is left out.

    Args:
        na: Numerical aperture of the objective.
        wavelength: The laser's wavelength, in the unit of `voxel_size`.
        refractive_index: Index of the immersion medium.
        voxel_size: Depth, height and width of a voxel; or its depth and one lateral size.
        size: As for `widefield`.
        photons: How many are absorbed together, which is the power that the spot is raised to.
        sample_index: As for `widefield`.
        depth: As for `widefield`.
        zernike: As for `widefield`, in radians at the laser's wavelength.
        vectorial: As for `widefield`.
        dtype: Type of the result.
        device: Device of the result.

    Returns:
        The PSF, of sum 1, centred at index `size // 2`.

    Raises:
        ValueError: As for `widefield`.

    Shape:
        As for `widefield`.

    References:
        [Zipfel, Williams and Webb (2003)](https://doi.org/10.1038/nbt899)

    Examples:
        The lateral width in µm is near 0.37 λ / NA.

        >>> import torchdeblur as td
        >>> round(0.05 * td.psf.fwhm(multiphoton(1.0, 0.92, 1.333, (0.3, 0.05), 25))[-1], 2)
        0.34
    """
    numbers = _shared(na, wavelength, refractive_index, sample_index, depth) | {"photons": photons}
    return _kernels(numbers, zernike, vectorial, voxel_size, size, dtype, device)


def light_sheet(
    na: Number,
    wavelength: Number,
    refractive_index: Number,
    voxel_size: Sequence[float],
    size: Size | None = None,
    *,
    thickness: Number,
    sample_index: Number | None = None,
    depth: Number = 0.0,
    zernike: Zernike | None = None,
    vectorial: bool = False,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    """The PSF of a light-sheet microscope: that of its detection, under a Gaussian sheet in the focal plane.

    The sheet is as thick everywhere, and has no side lobes. A skewed stack must be deskewed first.

    Args:
        na: Numerical aperture of the detection objective.
        wavelength: Emission wavelength, in the unit of `voxel_size`.
        refractive_index: Index of the immersion medium.
        voxel_size: Depth, height and width of a voxel; or its depth and one lateral size.
        size: Side, or shape. By default it is three times as deep as the sheet is thick.
        thickness: The sheet's full width at half maximum, in the unit of `voxel_size`.
        sample_index: As for `widefield`.
        depth: As for `widefield`.
        zernike: As for `widefield`.
        vectorial: As for `widefield`.
        dtype: Type of the result.
        device: Device of the result.

    Returns:
        The PSF, of sum 1, centred at index `size // 2`.

    Raises:
        ValueError: As for `widefield`.

    Shape:
        As for `widefield`.

    References:
        [Engelbrecht and Stelzer (2006)](https://doi.org/10.1364/OL.31.001477)

    Examples:
        At a low aperture, the sheet sets the width in depth.

        >>> import torchdeblur as td
        >>> round(0.5 * td.psf.fwhm(light_sheet(0.3, 0.52, 1.33, (0.5, 0.3), thickness=3.0))[0], 1)
        2.9
    """
    numbers = _shared(na, wavelength, refractive_index, sample_index, depth) | {"thickness": thickness}
    return _kernels(numbers, zernike, vectorial, voxel_size, size, dtype, device)


def _shared(na: Any, wavelength: Any, index: Any, sample_index: Any, depth: Any) -> dict[str, Any]:
    sample = index if sample_index is None else sample_index
    return {
        "na": na,
        "wavelength": wavelength,
        "refractive_index": index,
        "sample_index": sample,
        "depth": depth,
    }


def _kernels(
    numbers: Mapping[str, Any],
    zernike: Zernike | None,
    vectorial: bool,
    voxel_size: Sequence[float],
    size: Size | None,
    dtype: torch.dtype | None,
    device: Device,
) -> Tensor:
    values: dict[Any, Any] = {**numbers, **_terms(zernike)}
    given = [value for value in values.values() if isinstance(value, Tensor) and value.is_floating_point()]
    dtype = dtype or (given[0].dtype if given else torch.get_default_dtype())
    like = torch.empty(0, dtype=torch.promote_types(dtype, torch.float32), device=device)
    like = like.to(given[0].device) if given and device is None else like
    voxel = voxel_of(voxel_size)
    each, batch = _microscopes(values, vectorial, voxel, like)
    if size is None:
        size = np.max([one.shape(voxel) for one in each], axis=0).tolist()
        check_default_size("voxel_size", voxel_size, size)
    shape = per_axis("size", size, 3)
    check_default_size("size", size, shape)
    at = Sampling.of(shape, voxel, like)
    return torch.stack([one.kernel(at) for one in each]).reshape(*batch, *shape).to(dtype)


def voxel_of(voxel_size: Sequence[float]) -> list[float]:
    """A voxel's three sides, checked."""
    if np.shape(voxel_size) not in ((2,), (3,)):
        raise InputError(f"voxel_size must be (depth, height, width); got {voxel_size!r}")
    return [positive("voxel_size", voxel_size[axis]) for axis in (0, 1, -1)]


def _terms(zernike: Zernike | None) -> dict[int, Any]:
    if zernike is None or isinstance(zernike, Mapping):
        terms = {whole_number("an index of zernike", index): size for index, size in (zernike or {}).items()}
    elif isinstance(zernike, Tensor):
        terms = dict(enumerate(torch.atleast_1d(zernike).unbind(-1), 1))
    else:
        terms = dict(enumerate(np.moveaxis(np.atleast_1d(zernike), -1, 0), 1))
    if max(terms, default=0) > _MOST_TERMS:
        raise InputError(f"zernike goes up to Noll's index {_MOST_TERMS}; got {max(terms)}")
    return terms


def microscope(
    voxel: Sequence[float],
    na: float,
    wavelength: float,
    refractive_index: float,
    *,
    sample_index: float | None = None,
    depth: float = 0.0,
    vectorial: bool = False,
    **own: float,
) -> Microscope:
    """One checked microscope in double precision, from the keywords of any of the models."""
    if set(own) not in (set(), {"excitation", "pinhole"}, {"thickness"}, {"photons"}):
        raise InputTypeError(
            f"the optics take excitation with pinhole, or thickness, or photons; got {', '.join(own)}"
        )
    numbers = _shared(na, wavelength, refractive_index, sample_index, depth) | own
    return _microscopes(numbers, vectorial, voxel, torch.empty(0, dtype=torch.float64, device="cpu"))[0][0]


def _microscopes(
    values: Mapping[Any, Any], vectorial: bool, voxel: Sequence[float], like: Tensor
) -> tuple[list[Microscope], torch.Size]:
    """Each microscope of a batch, checked, and the batch's shape. A whole number as a key is Noll's index."""
    tensors = [_tensor(name, value, like) for name, value in values.items()]
    try:
        tensors = list(torch.broadcast_tensors(*tensors))
    except RuntimeError:
        shapes = {name: tuple(one.shape) for name, one in zip(values, tensors, strict=True) if one.ndim}
        raise InputError(f"the batch shapes of the optics must broadcast together; got {shapes}") from None
    if not tensors[0].numel():
        raise InputError("the batch of optics is empty")
    found = []
    for row in torch.stack(tensors, -1).reshape(-1, len(tensors)):
        _check(dict(zip(values, row.tolist(), strict=True)), voxel)
        own = dict(zip(values, row, strict=True))
        shared = [own.pop(name) for name in ("na", "wavelength", "refractive_index", "sample_index", "depth")]
        terms = {index: own.pop(index) for index in values if isinstance(index, int)}
        found.append(Microscope(Pupil._make([*shared, terms, flag("vectorial", vectorial)]), own))
    return found, tensors[0].shape


def _tensor(name: Any, value: Any, like: Tensor) -> Tensor:
    try:
        return (value if isinstance(value, Tensor) else torch.as_tensor(value, dtype=like.dtype)).to(like)
    except (TypeError, ValueError, RuntimeError):
        label = name if isinstance(name, str) else "zernike"
        raise InputTypeError(f"{label} must be a number or a tensor; got {value!r}") from None


def _check(numbers: Mapping[Any, float], voxel: Sequence[float]) -> None:
    for name, value in numbers.items():
        if isinstance(name, str):
            positive(name, value, or_zero=name == "depth")
        kind = name if isinstance(name, str) else "zernike"
        most = _MOST.get(kind, math.inf) * (numbers["wavelength"] if kind == "depth" else 1)
        if not abs(value) <= most:
            raise InputError(f"{kind} = {value:g} is beyond {most:g}; check its unit")
    na, index = numbers["na"], numbers["refractive_index"]
    if na >= index:
        raise InputError(f"na must be below the refractive index; got {na:g} and {index:g}")
    if not 1 <= numbers["sample_index"] < 4:
        raise InputError(f"the refractive indices must be from 1 to 4; got {numbers['sample_index']:g}")
    for name in {"wavelength", "excitation"} & numbers.keys():
        if not 0.01 < 4 * na * voxel[-1] / numbers[name] < 100:
            raise InputError(
                f"{name} {numbers[name]:g} and voxel_size {tuple(voxel)} must be in the same unit"
            )
