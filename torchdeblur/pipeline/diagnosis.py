"""The figure of a restoration's `report`."""

from dataclasses import replace
from typing import Any

import torch

from ..core.inputs import like_image
from ..core.result import Result
from ..psf.forms import as_form
from .observation import Observation
from .opening import Request
from .windows import busiest_window

# A report shows a crop of at most this many pixels.
_REPORT_PIXELS = 2**21


def draw(observation: Observation, request: Request, result: Result, title: str) -> Any:
    """Draw the middle sample: in colour if it is a colour picture, and otherwise one channel."""
    from .. import report

    arranged, sources = request.arranged, getattr(next(iter(request.psfs), None), "sources", None)
    colour = arranged.leading.endswith("S") and arranged.channels == 3 and observation.dims == 2
    middle = arranged.channels // 2 if arranged.leading.endswith("Q") else 0
    index = arranged.middle(slice(None) if colour else middle)
    samples = observation.samples.reshape(observation.axes)[index].ravel()
    window = busiest_window(observation.y, observation.dims, _REPORT_PIXELS)
    data = replace(observation, psf=as_form(result.psf, observation.dims)).read(samples, window)
    before, psf = data["y"], data["psf"]
    if data["mask"] is not None:
        # Masked pixels are drawn as missing, so that the figure shows what the inspection left out.
        before = before.where(like_image("mask", data["mask"], before) != 0, torch.nan)
    if data["background"] is not None:
        before = before - like_image("background", data["background"], before)
    after = observation.read_map(result.image, samples, window)
    kernels = psf.psfs.detach().cpu()
    kernels = psf.replace(kernels if psf.varies else kernels.expand(len(samples), *psf.kernel)).for_caller()
    history = {
        name: curve.reshape(len(curve), -1)[:, samples.tolist()] for name, curve in result.history.items()
    }
    origin: Any = "lower" if arranged.source.is_fits else "upper"
    deep, wide = (arranged.source.image.spacing.get(axis) for axis in "ZX")
    aspect = (deep.to(wide.unit) or wide.size) / wide.size if deep and wide else 1
    return report.restoration(
        before.cpu().float(),
        after.cpu().float(),
        kernels,
        history,
        title=title,
        origin=origin,
        aspect=aspect,
        sources=sources,
    )
