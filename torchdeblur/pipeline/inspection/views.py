"""Views that do not cover the whole frame, as when registration has filled their margins with zeros."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils.messages import note
from ...io.lazy import Box
from ...psf.forms import Plain
from ..arrays import boxwise, window_of
from ..calibration import Each
from ..observation import Observation
from .patches import patched
from .survey import UNCHANGED, survey


def without_fills(observation: Observation, each: Each) -> Observation:
    """Views with their constant fills masked, wherever another view has data. `each` is `Executor.map`.

    The other views show what lies there, so nothing has to be put back into the result.
    """
    y, psf, axis = observation.y, observation.psf, len(observation.axes)
    kernels = Plain(psf.plain_kernels(psf.psfs.detach()[None])[0], observation.dims)
    apart = replace(observation, psf=kernels, labels=observation.labels + "Q", sigma=None, start=None)
    found = survey(apart, np.ones(len(apart.samples), bool), each, banded=False)
    fills = found.summaries["filled"].sum(1).reshape(len(observation.samples), -1).any(1)
    if not fills.any():
        return observation
    message = "A constant fill in a view was masked, where another view has data"
    note(message, "defects", observation.indices(np.flatnonzero(fills)))
    flags = patched(found.suspects, apart.axes, apart.frame, np.uint8)
    dtype = observation.mask.dtype if observation.has_weights else torch.bool
    read = partial(_covered, flags, observation.mask, axis, getattr(y, "device", "cpu"))
    return replace(observation, mask=boxwise(read, y, y.shape, dtype))


def _covered(flags: Any, mask: Any, axis: int, device: Any, box: Box) -> Tensor:
    """A box of the mask. The views lie along `axis`."""
    filled = torch.from_numpy(
        flags[(*box[:axis], slice(0, flags.shape[axis]), *box[axis + 1 :])] == UNCHANGED
    )
    kept = (~filled | filled.all(axis, keepdim=True))[(*[slice(None)] * axis, box[axis])].to(device)
    return kept if mask is None else kept * torch.as_tensor(window_of(mask, flags.shape, box)).to(device)
