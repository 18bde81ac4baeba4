"""What a result leaves unexplained of the data."""

from typing import Any

import torch
from torch import Tensor

from ..core.inputs import prepare_inputs
from ..operators.iterative import conjugate_gradients

# Enough to fit the smooth haze from beyond a stack, and too few to fit its noise.
_STEPS = 25


def residual_of(observed: Tensor, restored: Tensor, psf: Any) -> Tensor:
    """y − Hx, for images `(samples, *space)`.

    The result ends at the frame, so beyond it x repeats the outermost pixels. Much of the light in a volume
    comes from there, so for a volume that part of x is then fitted to the data by least squares.
    """
    batch, _ = prepare_inputs(restored, psf, observed.ndim - 1)
    canvas, scene = batch.form.canvases(batch.frame, "open")[0], restored
    for axis, (length, offset) in enumerate(zip(canvas.shape, canvas.offset, strict=True), start=1):
        scene = scene.index_select(axis, (torch.arange(length) - offset).clamp(0, restored.shape[axis] - 1))
    blur = batch.form.operator(batch.psf, canvas, canvas)
    residual = observed - canvas.crop(blur.forward(scene))
    if observed.ndim < 4:
        return residual
    valid, outside = residual.isfinite(), 1 - canvas.embed(torch.ones_like(restored))

    def seen(values: Tensor) -> Tensor:
        return canvas.crop(blur.forward(values))

    def sent_back(values: Tensor) -> Tensor:
        return outside * blur.adjoint(canvas.embed(values.where(valid, 0)))

    change = conjugate_gradients(lambda x: sent_back(seen(x)), sent_back(residual), None, _STEPS, lambda x: x)
    return residual - seen(change)
