"""The front doors, `td.restore`, `td.deblur` and `td.choose`, and the one way that they all take."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils.conversions import as_tensor, result_dtype
from .._utils.errors import InputError
from .._utils.messages import recorded_notes
from .._utils.tracing import readable
from ..core.batch import Layout, restore_layout
from ..core.result import Result
from ..core.unrolled import Iterations
from .analysis import Analysis, analyse
from .choice import Choice, stated_choice
from .execution import Executor
from .opening import Request, open_request
from .options import Noise, RunOptions, takes_options
from .plan import Plan
from .planning import make_plan, with_floor, with_series_counts
from .psf_sources import psfs_for
from .result import Restored
from .sources import open_source, with_implied_options
from .writing import deliver


def solve(request: Request, executor: Executor) -> tuple[Analysis, Plan, Result]:
    """The stages between opening and writing: analyse, plan and execute. It returns the plan that ran."""
    analysis = analyse(request, executor.map)
    plan = with_floor(make_plan(request, analysis), analysis, request.options, executor.map)
    plan = with_series_counts(plan, analysis.observation, executor.map)
    result = executor.run(analysis.observation, plan)
    reason = (
        "unchanged" if (plan.strength == 0).any() else "calibration" if plan.counts.any() else result.reason
    )
    if result.expected_gain is not None and readable(result.expected_gain):
        plan = replace(plan, gains=result.expected_gain.double().numpy().reshape(plan.counts.shape))
    return analysis, plan.with_counts(result.iterations), replace(result, reason=reason)


def finish(request: Request) -> tuple[Any, Restored]:
    """All stages after opening. The pixels come twice: as they are, with any graph, and in the record."""
    with Executor(request.options) as executor:
        return deliver(request, *solve(request, executor))


@torch.no_grad()
def restore_with(image: Any, psf: Any, options: RunOptions) -> Restored:
    """`restore`, for options that have been checked."""
    with recorded_notes() as notes:
        pixels, done = finish(open_request(open_source(image, options), psf, options))
    return replace(done, image=done.image.with_data(pixels), notes=list(dict.fromkeys(notes)))


@takes_options
def restore(image: Any, psf: Any = None, **settings: Any) -> Restored:
    """Do all that `torchdeblur deblur` does: read, arrange, prepare the PSF, choose, run and write.

    The keywords are the command's options, with underscores for hyphens; `help(td.restore)` lists them. A
    `mask`, a `variance` or a `background` may be an array too, and `errors` may be `True`. The notes also go
    to the `"torchdeblur"` logger at level INFO, and `td.progress` follows the steps.

    Args:
        image: A path, a `td.io.Image`, an array or a tensor. An array has space on its last axes, unless it
            ends in a picture's colours or `axes` says otherwise.
        psf: A model as the command spells it, such as `"gaussian:2"`; `"stars"`; `"auto"`; a path or a
            `td.io.Image`, which `td.psf.prepare` mends; a list of those, one for each channel; or anything
            that a solver takes, which is used as it is. Without one, a measurement gets `"auto"`, and in a
            picture `td.BlindMotion` looks for camera shake or defocus.
        **settings: Any keyword that is no option, such as `boundary`, goes to the solver's constructor.

    Returns:
        The result, and what was done.

    Raises:
        InputError: An argument or a file is wrong; the message names it.
        TypeError: A keyword is neither an option nor a setting of the method.
        OSError: A file is missing, or an output exists or cannot be written.

    Shape:
        That of the image, without its axis of views for `Views`, and finer for an `Oversampled` PSF.

    Examples:
        >>> import numpy as np, torchdeblur as td
        >>> star = np.zeros((31, 31))
        >>> star[14:17, 14:17] = 100
        >>> done = td.restore(td.io.Image(star + 5), "box:3", background=5, iterations=50)
        >>> done.image.data[15, 14:17].round(-1)
        array([  0., 900.,   0.])
        >>> done.notes[1].partition(",")[0]
        'Method: richardsonlucy'
    """
    return restore_with(image, psf, RunOptions.of(settings))


@takes_options
def deblur(
    y: Any,
    psf: Any = None,
    *,
    method: Any = None,
    noise: Noise = "auto",
    iterations: Iterations = "auto",
    sigma: Any = None,
    mask: Any = None,
    background: Any = None,
    measurement: bool = False,
    **settings: Any,
) -> Any:
    """`restore`, for the pixels alone. A tensor stays on its device, and gradients pass through it.

    Args:
        y: A tensor, an array, a `td.io.Image` or a path. Under a 2-D PSF or none, an array's last axis of 3
            or 4 is colour, and a fourth channel passes through. A list of arrays or tensors gives a list, if
            their shapes differ or each has its own kernel.
        psf: Any PSF that `restore` takes, `(h, w, 3)` for a colour picture, or a kernel for each in a list.
        method: A lower-case class name such as `"aalr"`, a checkpoint's name or path, or a solver.
        noise: `"poisson"` if it grows with the intensity, `"gaussian"` if not; found from `y` by default.
        iterations: A number of steps, instead of the solver's own choice.
        sigma: The noise's standard deviation in the units of `y`; estimated when left out.
        mask: True where a pixel is valid, or weights. NaN and infinite pixels are invalid without it.
        background: An offset or sky level that was added after the blur; it is not in the result.
        measurement: The data are measurements, whatever they look like: never choose the network.
        **settings: Any other keyword of `restore`, or of the solver's constructor.

    Returns:
        A tensor for a tensor, and otherwise a NumPy array, in the units of `y`. Integers become float32.

    Shape:
        As for `restore`.

    Examples:
        >>> import pywt.data, torch, torchdeblur as td
        >>> scene, psf = torch.tensor(pywt.data.camera()[100:180, 200:280]) / 255, td.psf.motion(9, 30)
        >>> y = td.simulate.gaussian_noise(td.simulate.blur(scene, psf), sigma=0.005, seed=0)
        >>> truth = td.simulate.visible(scene, psf)
        >>> [round(float(td.metrics.psnr(image, truth))) for image in (y, td.deblur(y, psf))]
        [23, 32]
    """
    named = {"method": method, "noise": noise, "iterations": iterations, "sigma": sigma, "mask": mask}
    options = RunOptions.of(settings | named | {"background": background, "measurement": measurement})
    if options.errors is True:
        raise InputError(
            "td.deblur returns the pixels alone; td.restore(..., errors=True) gives their errors too"
        )
    if _is_list_of_arrays(y):
        paired = _is_list_of_arrays(psf) and len(psf) == len(y)
        if paired or len({one.shape for one in y}) > 1:
            if options.written:
                raise InputError(
                    "several images cannot go into one file; td.restore_files writes one for each"
                )
            return [_pixels(one, psf[index] if paired else psf, options) for index, one in enumerate(y)]
    return _pixels(y, psf, options)


def _is_list_of_arrays(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(getattr(one, "shape", ()) for one in value)


def _pixels(y: Any, psf: Any, options: RunOptions) -> Any:
    source = open_source(y, options)
    with torch.set_grad_enabled(isinstance(y, Tensor) and torch.is_grad_enabled()):
        pixels = as_tensor("result", finish(open_request(source, psf, options))[0])
    given = y if isinstance(y, Tensor) else as_tensor("y", source.pixels[(slice(0, 0),) * len(source.shape)])
    pixels = restore_layout(pixels[None], Layout((), result_dtype(given)))
    return pixels.to(y.device) if isinstance(y, Tensor) else pixels.cpu().numpy()


@takes_options
def choose(
    y: Any,
    psf: Any = None,
    *,
    method: str | os.PathLike[str] | None = None,
    noise: Noise = "auto",
    iterations: Iterations = "auto",
    mask: Tensor | None = None,
    measurement: bool = False,
    **settings: Any,
) -> Choice:
    """The solver that `td.deblur` would give most samples of `y`, on its device. Nothing is restored.

    Args:
        y: The blurred images, as for `deblur`.
        psf: Their PSF; without one, a picture gets a blind solver.
        method: A lower-case class name, a shipped checkpoint or a checkpoint's path, to decide the choice.
        noise: Whether the noise grows with the intensity; found from `y` by default. It bears on
            the choice for a given PSF, and on `method="unrolled"`.
        iterations: A count, which also rules out the network, whose count is fixed by its training.
        mask: True where a pixel is valid.
        measurement: The data are measurements, whatever they look like: never choose the network.
        **settings: Any other keyword of `restore`, or of the solver's constructor.

    Returns:
        The `solver`, the name that `method` knows it by, and the `reason` for the choice.

    Shape:
        As for `restore`.

    Examples:
        >>> import torch, torchdeblur as td
        >>> choice = td.choose(torch.ones(12, 12, 12), td.psf.gaussian(1, spatial_dims=3))
        >>> choice.method, choice.reason
        ('richardsonlucy', 'it is a volume, and its noise is Gaussian')
    """
    named = {
        "method": method,
        "noise": noise,
        "iterations": iterations,
        "mask": mask,
        "measurement": measurement,
    }
    options = RunOptions.of(settings | named)
    with torch.no_grad(), recorded_notes(quiet=True), Executor(options) as executor:
        source = open_source(y, options)
        implied = with_implied_options(options, source, blind=psf is None)
        choice = stated_choice(implied, has_psf=psf is not None or bool(psfs_for(source, [], implied)))
        if choice is None or options.has_target:
            request = open_request(source, psf, options)
            plan = make_plan(request, analyse(request, executor.map))
            choice = plan.choices[np.bincount(plan.assignment.ravel(), minlength=1).argmax()]
    return choice._replace(solver=choice.solver.to(y.device if isinstance(y, Tensor) else "cpu"))
