"""The noise rule, as the solvers call it by themselves. The pipeline calls it for them."""

import torch
from torch import Tensor

from .._utils.messages import warn
from .._utils.tracing import readable
from ..noise.advice import Advice, Prediction, advise
from ..noise.choices import Family
from ..noise.features import Evidence, gather_evidence
from ..noise.rule import predict, quick_excess
from .batch import Batch
from .calibration import Calibration

# The full rule reads a window of about this many pixels.
JUDGED_PIXELS = 2**18


def as_planes(batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
    """The signal, the mask and the kernels on the data's own grid, with each view as a sample of its own."""
    signal, views = batch.signal, batch.views
    kernels = batch.form.plain_kernels(batch.psf)
    if views == 1:
        return signal, batch.mask, kernels[:, 0]
    signal, mask = (one.expand_as(signal).reshape(-1, *batch.frame) for one in (signal, batch.mask))
    return signal, mask, kernels.expand(len(batch.observed), *kernels.shape[1:]).flatten(0, 1)


def excess_noise(batch: Batch, calibration: Calibration, family: Family) -> Tensor:
    """The variance to add to a calibration's measured one, by the quick form of the rule."""
    signal, mask, kernels = as_planes(batch)
    scale, sigma = (one.repeat_interleave(batch.views, 0) for one in calibration[:2])
    excess = quick_excess(signal / scale, mask, kernels, sigma, family)
    return excess.square().unflatten(0, (-1, batch.views)).mean(1)


def pooled(prediction: Prediction, evidence: Evidence, groups: Tensor, count: int) -> Prediction:
    """Each sample's prediction as the mean over its group, weighted by the variance as their errors are."""
    largest = evidence.deviation.new_zeros(count).scatter_reduce(
        0, groups, evidence.deviation.detach(), "amax"
    )
    weight = ((evidence.deviation / largest[groups].clamp_min(1e-30)).square() + 1e-6)[:, None]

    def sums(values: Tensor) -> Tensor:
        return values.new_zeros(count, values.shape[1]).index_add(0, groups, values)[groups]

    return Prediction._make(sums(weight * field) / sums(weight) for field in prediction)


def judge_found(
    planes: Tensor,
    mask: Tensor,
    psf: Tensor,
    family: Family,
    channels: int,
    sigma: Tensor | None = None,
    least: Tensor | float = 0.0,
    whole: bool = False,
) -> Advice:
    """The advice for a batch under PSFs that were found from it. An image's `channels` get one strength."""
    side = max(round(JUDGED_PIXELS ** (1 / (planes.ndim - 1))), 3 * psf.shape[-1] * (planes.ndim < 4))
    middle = (
        slice(None),
        *(slice(max(0, length - side) // 2, (length + side) // 2) for length in planes.shape[1:]),
    )
    evidence = gather_evidence(planes[middle], mask[middle], psf, found=True)
    images = torch.arange(len(planes), device=planes.device) // channels
    prediction = pooled(predict(evidence.features, family), evidence, images, len(planes) // channels)
    return advise(prediction, evidence, sigma=sigma, least=least, whole=whole, found=True)


def warn_unchanged(affected: Tensor, reason: str) -> None:
    """Say why the images where `affected` holds come back as they were, if there are any."""
    if readable(affected) and affected.any():
        count = affected.numel()
        which = "the image is" if count == 1 else f"{int(affected.sum())} of {count} images are"
        warn(f"{which} returned unchanged: {reason}")


def warn_declined(declined: Tensor) -> None:
    """Say that the rule expects nothing of the blur that was found for some images."""
    warn_unchanged(
        declined,
        "undoing the blur that was found would not improve it; it may be sharp already, "
        "or have a blur of another kind",
    )
