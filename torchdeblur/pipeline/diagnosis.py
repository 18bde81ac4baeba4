"""The figure of a restoration's `report`."""

from typing import Any

import torch

from .._utils.checks import as_tensor
from ..core.result import Result
from ..psf.forms import as_form
from ..tiling.job import Job
from .arrangement import Arrangement
from .crops import representative_crop
from .inspection import Findings

# A report shows a crop of at most this many pixels.
_REPORT_PIXELS = 2**21


def draw(job: Job, arranged: Arrangement, result: Result, title: str, findings: Findings) -> Any:
    """Draw the middle sample: in colour if it is a colour picture, and otherwise its first channel."""
    from .. import report

    colour = arranged.leading.endswith("S") and arranged.channels == 3 and job.dims == 2
    samples = [arranged.middle(channel) for channel in range(3 if colour else 1)]
    window = representative_crop(job.y, job.dims, _REPORT_PIXELS)
    parts = [job.cut(sample, window) for sample in samples]
    before = torch.stack([part["y"] for part in parts])
    if job.maps["mask"] is not None:
        # Masked pixels are drawn as missing, so that the figure shows what the inspection left out.
        before = torch.stack(
            [part["y"].where(torch.as_tensor(part["mask"]).to(before) != 0, torch.nan) for part in parts]
        )
    if job.maps["background"] is not None:
        before = before - torch.stack([part["background"] for part in parts]).to(before)
    after = torch.stack([as_tensor("result", result.image[(*sample, *window)]) for sample in samples])
    psf = as_form(result.psf, job.dims).local(job.frame, window)
    if not psf.varies:
        kernels = psf.psfs.expand(*job.axes, *psf.kernel)
        psf = psf.replace(torch.stack([kernels[sample] for sample in samples]))
    history = {
        name: torch.stack([curve[(slice(None), *sample)] for sample in samples], 1)
        for name, curve in result.history.items()
    }
    origin: Any = "lower" if arranged.source.has("fits_header") else "upper"
    kernels = psf.replace(psf.psfs.detach().cpu()).for_caller()
    title = ". ".join([title, *findings.sentences])
    deep, wide = (arranged.source.spacing.get(axis) for axis in "ZX")
    aspect = (deep.to(wide.unit) or wide.size) / wide.size if deep and wide else 1
    return report.restoration(
        before.float(), after.float(), kernels, history, title=title, origin=origin, aspect=aspect
    )
