"""The base class of the solvers that find one PSF for each image, from that image alone."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.checks import as_float
from .._utils.errors import InputError
from .._utils.messages import warn
from .._utils.tracing import readable
from ..core import driver
from ..core.ambiguities import warn_of_colour_last
from ..core.batch import Layout, restore_layout
from ..core.inputs import like_image
from ..core.method import Call
from ..core.result import Result
from ..core.stacks import Stack, prepare_stack
from ..core.unrolled import P, S, Unrolled


class Outcome(NamedTuple):
    """The normalised image `(B, C, H, W)`, the PSFs, which images stay as they were, and any filters.

    `counts` holds each image's steps, if they stopped on converging.
    """

    image: Tensor
    psf: Tensor
    unchanged: Tensor
    filter: Tensor | None = None
    counts: Tensor | None = None


class SingleImageBlind(Unrolled[P, S]):
    """A subclass writes `init`, `step`, `_outcome` and `_empty_outcome`.

    `y` is `(H, W)`, `(C, H, W)` or `(B, C, H, W)`. `Result.psf` is `(B, 1, h, w)` for a batch and otherwise
    `(h, w)`, so any solver takes it together with the same `y`.
    """

    psf_use = "never"
    estimates_psf = True
    weighs_pixels = takes_start = False

    def _outcome(self, images: Stack, iterate: Callable[[P, int], S]) -> Outcome:
        """Build the problem, run the steps by `iterate(problem, count)`, and finish from their last state."""
        raise NotImplementedError

    def _empty_outcome(self, observed: Tensor) -> Outcome:
        raise NotImplementedError

    def _restore(self, call: Call) -> Result:
        images, layout = prepare_images(call)
        history: dict[str, Tensor] = {}
        taken = 0

        def present(image: Tensor) -> Tensor:
            return restore_layout((image * images.scale).flatten(0, 1), layout)

        def iterate(problem: P, steps: int) -> S:
            nonlocal history, taken
            waiting: list[Tensor] = []

            def delayed(iteration: int, image: Tensor) -> None:
                # Each call waits for the next step, since the last has to get the finished image.
                nonlocal taken
                if call.callback is not None and waiting:
                    call.callback(iteration - 1, waiting.pop())
                waiting.append(image)
                taken = iteration

            taken, watched = steps, call._replace(callback=None if call.callback is None else delayed)
            state, history = driver.run_recorded(
                self, problem, steps, lambda state: present(self.estimate(problem, state)), watched
            )
            return state

        found = (
            self._outcome(images, iterate) if len(images.observed) else self._empty_outcome(images.observed)
        )
        image, given = present(found.image), as_float("y", call.y)
        if call.background is not None:
            given = given - like_image("background", call.background, given)
        # An unchanged image keeps the caller's own valid pixels, to the last bit.
        keep = (found.unchanged.reshape(-1, 1, 1, 1) & (images.mask > 0)).reshape(given.shape)
        image = torch.where(keep, given.to(image.dtype), image)
        if call.callback is not None and taken:
            call.callback(taken, image)
        counts, reason = torch.full(layout.axes, taken, device=image.device), self.steps_reason
        if found.counts is not None:
            counts = found.counts[:, None].expand(-1, images.observed.shape[1]).reshape(layout.axes)
            reason = "cap" if int(counts.max()) == getattr(self, "most_iterations", None) else "converged"
        return Result(
            image,
            for_caller(found.psf, layout),
            counts,
            {
                name: curve[..., None].expand(-1, -1, images.observed.shape[1]).reshape(-1, *layout.axes)
                for name, curve in history.items()
            },
            None if found.filter is None else found.filter[:, None],
            "unchanged" if readable(image) and found.unchanged.any() else reason,
        )


def prepare_images(call: Call) -> tuple[Stack, Layout]:
    """A call's images as `(B, C, H, W)`, whose channels share a scale."""
    shape = tuple(as_float("y", call.y).shape)
    if not 2 <= len(shape) <= 4 or 0 in shape[-3:]:
        raise InputError(f"y must be (H, W), (C, H, W) or (B, C, H, W), got shape {shape}")
    warn_of_colour_last(call.y)
    return prepare_stack(call, (1, 1, *shape[:-2])[-2:])


def for_caller(psf: Tensor, layout: Layout) -> Tensor:
    """Kernels `(B, h, w)` in the shape that goes with the caller's `y`."""
    return psf[:, None] if len(layout.axes) == 2 else psf[0]


def warn_unchanged(affected: Tensor, reason: str) -> None:
    """Say why the images where `affected` holds come back as they were, if there are any."""
    if readable(affected) and affected.any():
        count = affected.numel()
        which = "the image is" if count == 1 else f"{int(affected.sum())} of {count} images are"
        warn(f"{which} returned unchanged: {reason}")
