"""A caller's arguments, checked and flattened to a batch."""

import math
from typing import Any

import torch
from torch import Tensor

from .._utils.batch import largest
from .._utils.checks import broadcasts
from .._utils.conversions import as_float, as_tensor, result_dtype
from .._utils.errors import InputError
from .._utils.messages import warn
from .._utils.tracing import readable
from ..noise.weights import from_variance, relative_to_largest
from ..psf.forms import Form, as_form
from ..psf.validity import normalised_psf
from .batch import Batch, Layout


def prepare_inputs(
    y: Tensor,
    psf: Any,
    spatial_dims: int | None,
    sigma: Any = None,
    mask: Any = None,
    background: Any = None,
    variance: Any = None,
    start: Any = None,
    *,
    part: bool = False,
) -> tuple[Batch, Layout]:
    """Check a call's arguments, and flatten their batch axes.

    Args:
        y: As for a solver, and so are `psf`, `sigma`, `mask`, `background`, `variance` and `start`.
        spatial_dims: How many last axes are space; `None` to read that from the PSF.
        part: Whether `y` is part of a larger image, whose weights were scaled to at most 1 already.

    Returns:
        The batch, and how to hand a result back.

    Shape:
        `y` of shape `(..., *space)` becomes `(samples, *space)`.

    Examples:
        >>> import torch
        >>> batch, _ = prepare_inputs(torch.ones(3), torch.ones(1), None, mask=torch.tensor([0, 2, 4]))
        >>> batch.mask, batch.weight
        (tensor([[0., 1., 1.]]), tensor([[0.0000, 0.5000, 1.0000]]))
    """
    observed = as_float("y", y)
    form = as_form(psf, spatial_dims, tuple(observed.shape))
    axes = batch_axes(tuple(observed.shape), form)
    form = form.replace(normalised_psf(form.psfs.to(observed), form.spatial_dims))
    inner, frame = observed.shape[len(axes) :], observed.shape[-form.spatial_dims :]

    def flat(values: Tensor) -> Tensor:
        values = values.reshape((1,) * (observed.ndim - values.ndim) + tuple(values.shape))
        values = _flat(values.expand(*values.shape[: len(axes)], *inner), axes, len(inner))
        return values.flatten(1, 1 + len(form.view_shape))

    if sigma is not None and variance is not None:
        raise InputError(
            "give sigma, for one level of noise, or variance, for a level at each pixel; not both"
        )
    level = None if sigma is None else noise_levels(sigma, axes, observed, form.view_shape)
    if level is not None and level.ndim > len(axes):
        variance = level.square().reshape(*level.shape, *[1] * len(frame))
        level = None
    mask = None if mask is None else not_negative("mask", mask, observed)
    variance = None if variance is None else not_negative("variance", variance, observed).to(observed.dtype)
    if variance is not None and not part and _is_constant(variance):
        level, variance = variance.amax().sqrt().expand(axes), None
    offset = _background(background, observed)
    valid = valid_pixels(observed, mask, variance, offset if offset.numel() > 1 else None)
    offset = offset.nan_to_num(0, 0, 0) if offset.numel() > 1 else offset

    weight = None
    if valid is not None and has_weights(mask, part):
        weight = flat(torch.where(valid, mask, 0))
        weight = weight / largest(weight).clamp_min(1) if part else relative_to_largest(weight)
    if valid is not None and variance is not None:
        level, precision = from_variance(flat(variance), flat(valid))
        weight = precision * (flat(valid) if weight is None else weight)

    varying = math.prod(offset.shape[-len(inner) :]) > 1
    offset = offset.reshape((1,) * (observed.ndim - offset.ndim) + tuple(offset.shape))
    numbers, shape = (-1, *[1] * len(frame)), (math.prod(inner[: len(inner) - len(frame) + 1]), *frame[1:])
    batch = Batch(
        (observed if valid is None else torch.where(valid, observed, 0)).reshape(-1, *shape),
        observed.new_ones(1, *shape) if valid is None else flat(valid.to(observed.dtype)),
        flat_kernels(form, axes),
        flat(offset) if varying else _flat(offset, axes, len(inner)).reshape(numbers),
        None if level is None else level.reshape(numbers),
        form,
        weight,
        variance is not None,
        None if start is None else _start(start, axes, form.scene_shape(frame), observed),
    )
    return batch, Layout(axes, result_dtype(y), form.for_caller())


def prepare_planes(
    y: Tensor, sigma: Any = None, mask: Any = None, background: Any = None
) -> tuple[Batch, Layout]:
    """`prepare_inputs`, for 2-D images that come without a PSF."""
    return prepare_inputs(y, y.new_ones(1, 1, dtype=torch.float32), 2, sigma, mask, background)


def batch_axes(shape: tuple[int, ...], form: Form) -> tuple[int, ...]:
    """The axes of data that count samples, if the data suit the PSF."""
    dims, views = form.spatial_dims, form.view_shape
    shapes = f"got a PSF of shape {tuple(form.psfs.shape)} and y of shape {shape}"
    if len(shape) < dims or 0 in shape[-dims:]:
        raise InputError(f"a {dims}-D PSF needs a y with at least {dims} axes that are not empty; {shapes}")
    if views and shape[-dims - 1 : -dims] != views:
        raise InputError(f"y must be (..., {views[0]}, *space), with one observation for each view; {shapes}")
    axes = shape[: len(shape) - dims - len(views)]
    if not broadcasts(form.batch_shape, axes):
        raise InputError(f"the axes of psf before its last {dims} must broadcast to those of y; {shapes}")
    return axes


def flat_kernels(form: Form, axes: tuple[int, ...]) -> Tensor:
    """A form's kernels with one first axis for the samples of the batch `axes`, or of length 1 if shared."""
    return _flat(form.psfs, axes, form.psfs.ndim - len(form.batch_shape))


def like_image(name: str, value: Any, image: Tensor) -> Tensor:
    """`value` on the image's device, if it broadcasts against the image."""
    if isinstance(value, int | float):
        return image.new_full((), value)
    tensor = as_tensor(name, value)
    if not broadcasts(tensor.shape, image.shape):
        raise InputError(
            f"{name} of shape {tuple(tensor.shape)} must broadcast to y of shape {tuple(image.shape)}"
        )
    return tensor.to(image.device, torch.bool if tensor.dtype == torch.bool else image.dtype)


def not_negative(name: str, value: Any, image: Tensor) -> Tensor:
    """`like_image`, for weights or variances."""
    tensor = like_image(name, value, image)
    if tensor.dtype != torch.bool and readable(tensor) and (tensor < 0).any():
        raise InputError(f"{name} must not be negative, got {tensor[tensor < 0].min().item():.3g}")
    return tensor


def has_weights(mask: Tensor | None, part: bool = False) -> bool:
    """Whether a mask may say more than which pixels are valid. In a `part`, 1 is the full weight."""
    if mask is None or mask.dtype == torch.bool or mask.numel() < 2:
        return False
    if mask.requires_grad or not readable(mask):
        return True
    return bool(((mask > 0) & (mask != (1 if part else mask.amax()))).any())


def valid_pixels(image: Tensor, mask: Any, *maps: Tensor | None) -> Tensor | None:
    """True where a pixel is unmasked, and finite in the image and all maps; `None` if known of them all."""
    mask = None if mask is None else like_image("mask", mask, image)
    given = [values for values in (mask, *maps) if values is not None]
    # A sum is the cheapest way to see a NaN or an infinity anywhere.
    if not given and readable(image) and image.sum().isfinite():
        return None
    valid = image.isfinite() if mask is None else image.isfinite() & (mask != 0)
    for values in given:
        valid = valid if values.dtype == torch.bool else valid & values.isfinite()
    return valid


def require_pixels(mask: Tensor) -> None:
    """Refuse a flat batch with no valid pixel at all, and warn of samples that have none."""
    if not readable(mask) or not mask.numel():
        return
    empty = int((mask.flatten(1).amax(1) == 0).sum())
    if empty == len(mask):
        raise InputError("y has no valid pixel: every one is masked, NaN or infinite")
    if empty:
        warn(f"{empty} of {len(mask)} samples have no valid pixel, and are not restored")


def noise_levels(
    sigma: Any, axes: tuple[int, ...], image: Tensor, views: tuple[int, ...] = (), name: str = "sigma"
) -> Tensor:
    """The caller's `sigma`, with one value for each index of the batch axes, or for each view too.

    A vector as long as the first axis has a value for each image. Other shapes broadcast from the last axis.
    """
    if isinstance(sigma, int | float):
        if not 0 <= sigma < math.inf:
            raise InputError(f"{name} must be finite and at least 0, got {sigma}")
        return image.new_full(axes, sigma)
    level = as_tensor(name, sigma).to(image)
    given, axes = tuple(level.shape), (*axes, *views)
    if level.ndim == image.ndim and math.prod(given[len(axes) :]) == 1:
        level = level.reshape(given[: len(axes)])
    elif level.ndim == 1 and len(axes) > 1 and given[0] == axes[0]:
        level = level.reshape(-1, *[1] * (len(axes) - 1))
    elif level.numel() == 1:
        level = level.reshape(())
    if not broadcasts(level.shape, axes):
        hint = "; a level for each pixel goes in variance=" if name == "sigma" else ""
        raise InputError(
            f"{name} of shape {given} must be a number or broadcast to the batch axes {axes}{hint}"
        )
    if readable(level) and not ((level >= 0) & level.isfinite()).all():
        raise InputError(f"{name} must be finite and at least 0, got {level.min().item()}")
    shared = views and level.shape[-1:] != views
    return level.expand(axes)[..., 0] if shared else level.expand(axes)


def _is_constant(values: Tensor) -> bool:
    if values.requires_grad or not readable(values) or not values.numel():
        return False
    return bool((values.amin() == values.amax()) & values.amax().isfinite())


def _background(background: Any, image: Tensor) -> Tensor:
    if background is None:
        return image.new_zeros(())
    offset = like_image("background", background, image).to(image.dtype)
    if readable(offset) and not offset.isfinite().any() and offset.numel():
        raise InputError(f"background must be finite, got {offset.flatten()[0].item()}")
    return offset


def _start(start: Any, axes: tuple[int, ...], frame: tuple[int, ...], image: Tensor) -> Tensor:
    estimate = as_tensor("start", start).to(image)
    if not broadcasts(estimate.shape, (*axes, *frame)):
        raise InputError(
            f"start must be shaped like the result, {(*axes, *frame)}; got {tuple(estimate.shape)}"
        )
    return estimate.expand(*axes, *frame).reshape(-1, *frame)


def _flat(values: Tensor, axes: tuple[int, ...], dims: int) -> Tensor:
    last = values.shape[-dims:]
    if math.prod(values.shape[:-dims]) == 1:
        return values.reshape(1, *last)
    return values.expand(*axes, *last).reshape(-1, *last)
