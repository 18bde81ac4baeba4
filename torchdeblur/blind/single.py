"""The base class of the solvers that find one PSF for each image, from that image alone."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.conversions import as_float
from .._utils.errors import InputError
from .._utils.tracing import readable
from ..core.batch import Layout, restore_layout
from ..core.call import Call, Run, Setup
from ..core.capabilities import Capabilities
from ..core.inputs import like_image
from ..core.result import Result
from ..core.stacks import Stack, prepare_stack
from ..core.trust import judge_found, warn_declined
from ..core.unrolled import P, S, Unrolled, on_axes
from ..noise.advice import Advice
from ..noise.choices import Family


class Outcome(NamedTuple):
    """The normalised image `(B, C, H, W)`, the PSFs, which images stay as they were, and any filters.

    `counts` holds each image's steps, if they stopped on converging, and `advice` the noise rule's for each
    plane.
    """

    image: Tensor
    psf: Tensor
    unchanged: Tensor
    filter: Tensor | None = None
    counts: Tensor | None = None
    advice: Advice | None = None


class SingleImageBlind(Unrolled[P, S]):
    """A subclass writes `init`, `step`, `_build_problem`, `_outcome` and `_empty_outcome`.

    `y` is `(H, W)`, `(C, H, W)` or `(B, C, H, W)`. `Result.psf` is `(B, 1, h, w)` for a batch and otherwise
    `(h, w)`, so any solver takes it together with the same `y`.
    """

    capabilities = Capabilities(
        psf_use="never", estimates_psf=True, ties_channels=True, weighs_pixels=False, takes_start=False
    )

    # The most steps of a run that ends on converging.
    most_iterations: int

    def _build_problem(self, images: Stack) -> tuple[P, int]:
        """The problem, and the most steps to take."""
        raise NotImplementedError

    def _outcome(self, images: Stack, problem: P, state: S) -> Outcome:
        """The image and the PSF that the last state gives."""
        raise NotImplementedError

    def _empty_outcome(self, observed: Tensor) -> Outcome:
        raise NotImplementedError

    def prepare(self, call: Call) -> Setup | Result:
        """The problem for a batch of images, whose channels have one scale."""
        images, layout = prepare_images(call)
        if len(images.observed):
            problem, steps = self._build_problem(images)
            return Setup(call, layout.axes, steps, self.steps_reason, problem, (images, layout))
        found = self._empty_outcome(images.observed)
        counts = images.observed.new_zeros(layout.axes, dtype=torch.int64)
        run = Run(None, counts, {}, self.steps_reason)
        return _result(run, _in_units(found.image, images, layout), found, layout)

    def finish(self, setup: Setup, run: Run) -> Result:
        """The restored images and their PSFs. An image in which no blur was found stays as it is."""
        call, (images, layout) = setup.call, setup.context
        found = self._outcome(images, setup.problem, run.state)
        image, gain = found.image, None
        if found.advice is not None:
            strength = found.advice.strength.reshape(*image.shape[:2], 1, 1)
            image = image.lerp(images.observed, (1 - strength) * images.mask)
            gain = (found.advice.gain.reshape(len(image), -1) * ~found.unchanged.reshape(-1, 1)).reshape(
                layout.axes
            )
        image, given = _in_units(image, images, layout), as_float("y", call.y)
        if call.background is not None:
            given = given - like_image("background", call.background, given)
        # An unchanged image keeps the caller's own valid pixels, to the last bit.
        keep = (found.unchanged.reshape(-1, 1, 1, 1) & (images.mask > 0)).reshape(given.shape)
        image = torch.where(keep, given.to(image.dtype), image)
        if found.counts is not None:
            capped = int(found.counts.max()) == self.most_iterations
            run = run._replace(
                iterations=on_axes(found.counts, layout.axes), reason="cap" if capped else "converged"
            )
        if readable(image) and found.unchanged.any():
            run = run._replace(reason="unchanged")
        return replace(_result(run, image, found, layout), expected_gain=gain)

    def _image(self, setup: Setup, state: S) -> Tensor:
        return _in_units(self.estimate(setup.problem, state), *setup.context)


def _in_units(image: Tensor, images: Stack, layout: Layout) -> Tensor:
    return restore_layout((image * images.scale).flatten(0, 1), layout)


def _result(run: Run, image: Tensor, found: Outcome, layout: Layout) -> Result:
    filters = None if found.filter is None else found.filter[:, None]
    return run.result(image, for_caller(found.psf, layout), filters)


def prepare_images(call: Call) -> tuple[Stack, Layout]:
    """A call's images as `(B, C, H, W)`, whose channels share a scale."""
    shape = tuple(as_float("y", call.y).shape)
    if not 2 <= len(shape) <= 4 or 0 in shape[-3:]:
        raise InputError(f"y must be (H, W), (C, H, W) or (B, C, H, W), got shape {shape}")
    return prepare_stack(call, (1, 1, *shape[:-2])[-2:])


def judge_images(images: Stack, psf: Tensor, family: Family, **stated: Any) -> Advice:
    """`judge_found` for each plane of some images, under their kernels `(B, h, w)`."""
    planes, mask = (one.expand_as(images.observed).flatten(0, 1) for one in (images.observed, images.mask))
    channels = images.observed.shape[1]
    return judge_found(planes, mask, psf.repeat_interleave(channels, 0), family, channels, **stated)


def is_declined(advice: Advice, unchanged: Tensor) -> Tensor:
    """Which images the rule hands back, with a warning, of those that are not `unchanged` anyway."""
    declined = (advice.strength.reshape(len(unchanged), -1)[:, 0] == 0).reshape(unchanged.shape) & ~unchanged
    warn_declined(declined)
    return declined


def for_caller(psf: Tensor, layout: Layout) -> Tensor:
    """Kernels `(B, h, w)` in the shape that goes with the caller's `y`."""
    return psf[:, None] if len(layout.axes) == 2 else psf[0]
