"""Several images of one kind as one batch, in which each gets the result that it would get alone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.checks import as_tensor
from .._utils.errors import is_bad_input
from .._utils.messages import held_messages
from ..core.result import Result
from ..tiling.job import Job
from .counts import with_series_counts
from .execution import untiled
from .inspection import Findings
from .stages import Prepared, plan
from .verification import doubts


class Share(NamedTuple):
    """One image's part of a batch's result, and the notes and warnings that were held for it."""

    findings: Findings
    result: Result
    method: str
    messages: list[tuple[Any, str]]


def kind_of(prepared: Prepared) -> tuple[Any, ...] | None:
    """What images with the same options must share to join a batch; `None` if this one goes alone."""
    job, options, solver = prepared.job, prepared.options, prepared.choice and prepared.choice.solver
    if (
        not (prepared.has_psf and torch.is_tensor(job.y))
        or options.report
        or options.tile
        or options.target_fwhm
        or options.errors
        or not prepared.psfs
    ):
        return None
    # Under one more batch axis, a solver might tie channels that it leaves apart in one image.
    if solver and (
        solver.estimates_psf or solver.channel_count(job.axes) != solver.channel_count((1, *job.axes))
    ):
        return None
    psf, arranged = job.psf, prepared.arranged
    return (
        (
            job.y.shape,
            job.y.dtype,
            arranged.leading,
            arranged.transparent() is None,
            prepared.request.measurement,
            options.linear,
            prepared.request.astronomical,
        ),
        (type(psf), repr(psf.arguments), psf.psfs.shape, psf.psfs.detach().cpu().double().numpy().tobytes()),
        tuple(getattr(values, "dtype", values is None) for values in job.maps.values()),
    )


def restore_together(images: Sequence[Prepared]) -> list[Share | None]:
    """Each image's share. It is `None` for one that must be restored alone, for a retry or an error."""
    first, leading, alone = images[0], "Q" + images[0].arranged.leading, [None] * len(images)
    with held_messages(len(images)) as held:
        try:
            job, findings, fits, methods, _ = plan(
                first, _joined(images), leading, lambda: _transparent(images)
            )
            job = with_series_counts(job, leading).with_shared_sigma()
            result = untiled(job, replace(first.options, batch_size=None), first.sensor.dtype)
            if result is None or held.unplaced:
                return [*alone]
            failed = {sample[0] for sample in doubts(result.image, fits, uniform=not job.psf.varies)}
        except Exception as error:
            if not is_bad_input(error):
                raise
            return [*alone]
    pixels, counts = result.image.cpu(), result.iterations.cpu()
    return [
        None
        if index in failed
        else Share(
            findings.of_image(index),
            replace(result, image=pixels[index], iterations=counts[index]),
            methods[index],
            held.images[index],
        )
        for index in range(len(images))
    ]


def _joined(images: Sequence[Prepared]) -> Job:
    """The job with one more batch axis, in front."""
    jobs = [image.job for image in images]
    first = jobs[0]
    return replace(
        first,
        y=torch.stack([job.y for job in jobs]),
        sigma=_stacked("sigma", [job.sigma for job in jobs], getattr(first.sigma, "shape", ())),
        maps={name: _stacked(name, [job.maps[name] for job in jobs], first.y.shape) for name in first.maps},
        start=_stacked("start", [job.start for job in jobs], first.result_shape),
    )


def _stacked(name: str, values: list[Any], shape: Sequence[int]) -> Any:
    """Values that each broadcast to `shape`, along a new first axis."""
    if not hasattr(values[0], "shape"):
        return values[0]
    stacked = torch.stack([as_tensor(name, value) for value in values])
    return stacked.reshape(len(values), *[1] * (1 + len(shape) - stacked.ndim), *stacked.shape[1:])


def _transparent(images: Sequence[Prepared]) -> Tensor | None:
    """As for one image, an alpha channel that is zero everywhere hides nothing."""
    found = [clear for image in images if (clear := image.arranged.transparent()) is not None]
    return torch.stack([clear & ~clear.all() for clear in found]) if found else None
