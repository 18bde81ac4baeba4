"""A call's arguments as a batch of independent samples, and the way back to the caller's layout."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..operators.stacked import each_view
from ..psf.forms import Form


class Placement(NamedTuple):
    """Where a tile lies in its image, so that a solver can treat it as it would that part of the whole.

    Attributes:
        frame: The image's shape.
        corner: The index of the tile's first pixel in it.
        boundary: The image's boundary, where the tile's is always open.
        spikiness: The image's `Problem.spikiness`, if the solver reads it.
    """

    frame: tuple[int, ...]
    corner: tuple[int, ...]
    boundary: str
    spikiness: Tensor | None = None


class Batch(NamedTuple):
    """Samples `(samples, *space)` in the caller's units. What all samples share has a first axis of 1.

    Several views of a scene lie end to end along the first axis of space.

    Attributes:
        observed: The data, with zeros at invalid pixels.
        mask: 1 at valid pixels and 0 elsewhere.
        psf: The kernels, each of sum 1, with the sample on their first axis.
        background: One number for each sample, or an image.
        sigma: The noise level of a pixel of full weight, if the caller gave `sigma` or `variance`.
        form: How the kernels map a scene to the data.
        weight: Each pixel's precision relative to that `sigma`; `None` if all valid pixels are alike.
        variance_given: Whether the weights come from a variance.
        start: The caller's first estimate.
        channels: How many samples in a row are the channels of one image, for a solver that ties them.
        placement: Where the samples lie in a larger image, if they are a tile of one.
        regularisation: Each sample's weight of the prior, if the caller gave that with the call.

    Examples:
        >>> import torch, torchdeblur as td
        >>> from torchdeblur.core import prepare_inputs
        >>> batch, _ = prepare_inputs(torch.tensor([[1.0, torch.nan, 3]]), torch.ones(2), None)
        >>> batch.observed, batch.mask, batch.psf
        (tensor([[1., 0., 3.]]), tensor([[1., 0., 1.]]), tensor([[0.5000, 0.5000]]))
    """

    observed: Tensor
    mask: Tensor
    psf: Tensor
    background: Tensor
    sigma: Tensor | None
    form: Form
    weight: Tensor | None = None
    variance_given: bool = False
    start: Tensor | None = None
    channels: int = 1
    placement: Placement | None = None
    regularisation: Tensor | None = None

    @property
    def views(self) -> int:
        """The number of observations of each scene."""
        return math.prod(self.form.view_shape)

    @property
    def frame(self) -> tuple[int, ...]:
        """The shape of one view."""
        return (self.observed.shape[1] // self.views, *self.observed.shape[2:])

    @property
    def varying(self) -> bool:
        """Whether the PSF varies over the field."""
        return self.form.varies

    @property
    def signal(self) -> Tensor:
        """The data less the background; zero where the mask is."""
        return torch.addcmul(self.observed, self.background, self.mask, value=-1)

    def cropped(self, window: Sequence[slice]) -> "Batch":
        """A window of every view, for a PSF that does not vary."""

        def cut(values: Any) -> Any:
            if values is None or values.shape[1:] != self.observed.shape[1:]:
                return values
            return each_view(lambda view: view[(slice(None), *window)], values, self.views)

        return self._replace(
            observed=cut(self.observed),
            mask=cut(self.mask),
            background=cut(self.background),
            weight=cut(self.weight),
            start=None if self.start is None else self.start[(slice(None), *self.form.scene_window(window))],
        )


class Layout(NamedTuple):
    """How to hand results back.

    Attributes:
        axes: The caller's batch axes.
        dtype: The result's type.
        psf: The PSF as it was given, but normalised.
        unit: What each sample's result is still to be divided by, under an operator.

    Examples:
        >>> import torch
        >>> from torchdeblur.core import prepare_inputs
        >>> prepare_inputs(torch.ones(2, 3, 8, dtype=torch.uint8), torch.ones(2), None)[1]
        Layout(axes=(2, 3), dtype=torch.float32, psf=tensor([0.5000, 0.5000]), unit=None)
    """

    axes: tuple[int, ...]
    dtype: torch.dtype
    psf: Any = None
    unit: Tensor | None = None


def restore_layout(image: Tensor, layout: Layout) -> Tensor:
    """A flat batch of results in the caller's shape and type.

    Args:
        image: The results.
        layout: What `prepare_inputs` gave.

    Returns:
        The results. float16 saturates at its largest value.

    Shape:
        `(samples, *space)` becomes `(*layout.axes, *space)`.

    Examples:
        >>> import torch
        >>> restore_layout(torch.tensor([[1.0, 1e6]]), Layout((), torch.float16))
        tensor([1.0000e+00, 6.5504e+04], dtype=torch.float16)
    """
    image = image if layout.unit is None else image / layout.unit
    if layout.dtype == torch.float16:
        # Sharpening can lift a peak past the type's range, and an infinity would spread through a network.
        largest = torch.finfo(layout.dtype).max
        image = image.clamp(-largest, largest)
    return image.reshape((*layout.axes, *image.shape[1:])).to(layout.dtype)
