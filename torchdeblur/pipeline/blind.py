"""A photograph with no PSF: its kernel is found first, and it then goes the usual way."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.errors import InputError, option_name
from ..blind.motion import BlindMotion
from ..blind.motion.lights import RoundLights, saturated
from ..core.inputs import like_image, valid_pixels
from ..core.solver import Solver
from ..noise.choices import TOO_WIDE
from ..operators.centred import resized
from ..psf.forms import Plain
from ..solvers.wiener import Wiener
from .choice import Choice
from .observation import Observation
from .windows import batch_length, busiest_window, in_batches

# The search chooses its own crops within a window of at most this many pixels.
_SEARCHED_PIXELS = 2**22


class Searched(NamedTuple):
    """What the search found.

    Attributes:
        observation: The data, with each image's kernel and advice.
        choices: Each sample's solver.
        gains: Each sample's expected gain.
        sharp: Whether all images come back because they look sharp, or the search has no kernel for them.
    """

    observation: Observation
    choices: list[Choice]
    gains: np.ndarray
    sharp: bool


def searches_for_psf(solver: Any) -> bool:
    """Whether a method is a search for the PSF, followed by a solver that is given it."""
    return isinstance(solver, BlindMotion) and all(isinstance(solver.solver_for(n), Solver) for n in (1, 3))


def with_found_psf(observation: Observation, choice: Choice) -> Searched:
    """Search each image for its kernel."""
    if observation.variance is not None:
        raise InputError(
            f"the search for a PSF takes no variance; give {option_name('sigma')}, and mask the worst pixels"
        )
    search, channels, size = choice.solver, observation.channels, math.prod(observation.frame)
    length = batch_length(size * channels, observation.device) if size <= _SEARCHED_PIXELS else 1
    kernels, advised, choices = [], [], []
    for images in in_batches(observation.samples.reshape(-1, channels), length):
        window = busiest_window(
            observation.y, 2, _SEARCHED_PIXELS, observation.indices(images)[channels // 2]
        )
        data = observation.read(images, window)
        y, valid = data["y"], valid_pixels(data["y"], data["mask"])
        y = y if data["background"] is None else y - like_image("background", data["background"], y)
        found, advice = search.to(y.device).judge_blur(y, sigma=data["sigma"], mask=data["mask"])
        kernels += list(found)
        fields = [advice.sigma, advice.strength, advice.gain, advice.cause.to(advice.gain)]
        advised.append(torch.stack(fields).flatten(1).cpu().double())
        valid = torch.ones_like(y, dtype=torch.bool) if valid is None else valid
        solvers = _solvers(search, torch.where(valid, y, 0).detach(), valid, found)
        choices += [choice._replace(solver=solver) for solver in solvers for _ in range(channels)]
    side = max(kernel.shape[-1] for kernel in kernels)
    psfs = torch.cat([resized(kernel, (side, side)) for kernel in kernels])
    psf = Plain(observation.for_each_image(psfs[:, None]), 2)
    sigma, strength, gains, causes = torch.cat(advised, 1)
    observation = replace(
        observation, psf=psf, sigma=sigma.reshape(observation.axes), strength=strength.detach().numpy()
    )
    sharp = bool(((strength == 0) & (causes == TOO_WIDE)).all())
    return Searched(observation, choices, gains.detach().numpy().reshape(observation.axes), sharp)


def _solvers(search: BlindMotion, y: Tensor, valid: Tensor, kernels: Tensor) -> list[Any]:
    """The solver for each of the images `(B, C, H, W)`."""
    solver: Any = search.solver_for(y.shape[1])
    has_lights = saturated(y, valid).flatten(1).any(1).tolist()
    is_sharp = (kernels.flatten(1).amax(1) == 1).tolist()
    # An image in which no blur was found comes back as it was, and only its holes need filling.
    filling = Wiener(1)
    return [
        filling if sharp else RoundLights(solver, image.amax((1, 2), keepdim=True)) if lights else solver
        for image, sharp, lights in zip(y, is_sharp, has_lights, strict=True)
    ]
