"""A photograph that is too large to deblur blindly in one piece: its kernel is found on a crop."""

import math
from dataclasses import replace

import numpy as np
import torch

from ..blind.motion import BlindMotion
from ..operators.centred import resized
from ..psf.forms import Plain
from ..solvers.richardson_lucy import RichardsonLucy
from ..tiling.job import Job
from ..tiling.memory import working_memory
from .choice import Choice
from .crops import representative_crop
from .execution import memory_budget
from .options import Options

# The copies of the image that `BlindMotion` holds at its peak, with the network.
_COPIES = 60
# The search chooses its own crops within one of at most this many pixels, and needs at least the second.
_MOST_PIXELS, _LEAST_PIXELS = 2**22, 2**16


def needs_tiles(job: Job, choice: Choice | None, options: Options) -> bool:
    """Whether this is `BlindMotion`, and it is asked for tiles or would not fit without them."""
    if choice is None or not isinstance(choice.solver, BlindMotion) or 0 in job.y.shape:
        return False
    if options.on_cluster or options.tile:
        return True
    # Tiles would cut the graph of a tensor, which only a stated limit is worth.
    if torch.is_tensor(job.y) and (job.y.requires_grad or not job.y.is_cpu) and not options.max_memory:
        return False
    return 4 * _COPIES * math.prod(job.y.shape) > working_memory(memory_budget(options))


@torch.no_grad()
def with_found_psf(job: Job, choice: Choice, options: Options) -> tuple[Job, Choice]:
    """The job with each image's kernel and noise, and the solver that restores it with them."""
    images, channels = (job.axes[:-1], job.axes[-1]) if job.channels else (job.axes, 1)
    fitting = working_memory(memory_budget(options)) // (4 * _COPIES * channels)
    pixels = int(min(max(fitting, _LEAST_PIXELS), _MOST_PIXELS))
    kernels, sigmas = [], []
    for image in np.ndindex(*images):
        samples = [(*image, channel) for channel in range(channels)] if job.channels else [image]
        window = representative_crop(job.y, 2, pixels, samples[channels // 2])
        cut = job.cut_stacked(samples, [window] * channels)
        kernel, sigma = choice.solver.find_blur(cut["y"], sigma=cut["sigma"], mask=cut["mask"])
        kernels.append(kernel.cpu())
        sigmas.append(sigma.cpu().double())
    side = max(len(kernel) for kernel in kernels)
    psfs = torch.cat([resized(kernel[None], (side, side)) for kernel in kernels])
    psfs = psfs.reshape(*images, *[1] * job.channels, side, side) if len(kernels) > 1 else psfs[0]
    # Under no blur, one step of Richardson-Lucy gives its input back.
    unchanged = all(kernel.max() == 1 for kernel in kernels)
    solver = RichardsonLucy(1) if unchanged else choice.solver.solver_for(channels)
    sigma = torch.stack(sigmas).reshape(job.axes)
    return replace(job, psf=Plain(psfs, 2), sigma=sigma), choice._replace(solver=solver)
