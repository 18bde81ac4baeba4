"""`td.restore` and `td.deblur`: an image in, a sharper one out, with nothing to set."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import io
from .._utils.checks import as_tensor, broadcasts, result_dtype
from .._utils.errors import InputError
from .._utils.messages import collected_notes
from ..core.batch import Layout, restore_layout
from ..core.result import Reason
from ..core.unrolled import Iterations
from .options import Noise, Options
from .sources import open_source
from .stages import run_stages


@dataclass(frozen=True)
class Restored:
    """What `restore` returns.

    Attributes:
        image: The result, with the input's axes and calibration, in its units and not clipped.
        psf: The PSF that was used or found, with a sum of 1.
        method: The method's name; several, separated by commas, if the samples had different ones.
        iterations: The most steps that any sample took.
        notes: What was chosen, masked or doubted, as sentences. Warnings are among them.
        reason: Why the run ended; see `Result`.
        counts: The steps of each sample.
        target_fwhm: The width of the target PSF in pixels of the input, or one for each axis if they differ.
        errors: With `errors=True`, each pixel's standard deviation. That is the noise, and not the bias.
        noise_draws: The draws of the result's noise that it comes from, `(draws, *image.shape)`, if they fit
            in memory. They hold its correlations; see `aperture_error`.

    Examples:
        >>> import numpy as np, torchdeblur as td
        >>> done = td.restore(np.ones((8, 16, 16)), "gaussian:1,1,1", method="aalr", iterations=5)
        >>> done.image.axes, done.method, done.iterations, done.reason
        ('ZYX', 'aalr', 5, 'iterations')
    """

    image: io.Image
    psf: Any
    method: str
    iterations: int
    notes: list[str] = field(default_factory=list)
    reason: Reason = "iterations"
    counts: Tensor | None = None
    target_fwhm: float | tuple[float, ...] | None = None
    errors: io.Image | None = None
    noise_draws: np.ndarray | None = field(default=None, repr=False)

    def aperture_error(self, aperture: Any) -> float:
        """The standard deviation of `(aperture * image).sum()`, with the correlation between pixels.

        Args:
            aperture: A mask, or weights, that broadcasts against the image. Negative weights on an annulus
                subtract a sky.

        Returns:
            The error, which is itself uncertain by 7% at 100 draws.

        Raises:
            ValueError: There are no `noise_draws`, or `aperture` does not suit the image.
        """
        if self.noise_draws is None:
            raise InputError(
                "this needs errors=True, and memory for its draws; lower error_draws, or crop the image"
            )
        weights = as_tensor("aperture", aperture).detach().cpu().numpy()
        if not broadcasts(weights.shape, self.image.shape):
            raise InputError(
                f"aperture of shape {weights.shape} must broadcast to the image's {self.image.shape}"
            )
        weights = np.broadcast_to(weights, self.image.shape)
        return float((self.noise_draws[:, weights != 0] @ weights[weights != 0].astype(float)).std(ddof=1))


def restore(image: Any, psf: Any = None, **keywords: Any) -> Restored:
    """Do all that `torchdeblur deblur` does: read, arrange, prepare the PSF, choose, run and write.

    The keywords are the command's options, with underscores for hyphens, so an error that names `--psf-axes`
    means `psf_axes`. The notes also go to the `"torchdeblur"` logger at level INFO, and `td.progress` follows
    the steps.

    Args:
        image: A path, a `td.io.Image`, an array or a tensor. An array has space on its last axes, unless it
            ends in a picture's colours or `axes` says otherwise.
        psf: A model as the command spells it, such as `"gaussian:2"`; `"stars"`; a path or a `td.io.Image`,
            which `td.psf.prepare` mends; a list of those, one for each channel; or anything that a solver
            takes, which is used as it is. Without one, `td.BlindMotion` looks for camera shake or defocus.
        **keywords: Those below. Any other, such as `boundary`, goes to the solver's constructor.

    Keyword Args:
        method (str): A lower-case class name, a checkpoint or a solver itself; chosen by default.
        iterations (int): A number of steps, instead of the solver's own choice.
        noise (str): `"poisson"` if it grows with the intensity, `"gaussian"` if not; found by default.
        measurement (bool): Never choose the network. A file from an instrument implies it.
        sigma (float): The standard deviation of the noise; estimated by default.
        variance (array): In place of `sigma`, the noise's variance at each pixel, or the path of such an
            image. By default a FITS file's own.
        mask (array): True where a pixel is valid, or weights; or the path of such an image.
        inspect (bool): `False` turns off the search for bad pixels and fills, the fit of the noise's spectrum
            and the check of the result.
        start (array): A first estimate, shaped like the result.
        target_fwhm (float): Restore to a Gaussian PSF of this width in pixels, or in a unit as in
            `"0.5arcsec"`; or `"auto"`. `oversample` interpolates the result on a grid so many times finer.
        errors (bool): Measure each pixel's noise, by `error_draws` (100) more runs; or a path to write it to.
        background (float): An offset or sky level, left out of the result: a number, an array or `"auto"`.
        read_noise (float): The noise of a dark frame. `gain` is the counts for each photon, if known.
        saturation (float): Pixels at or above this are not trusted.
        linear (bool): Undo the sRGB curve while deblurring; by default, if the file's EXIF names a camera.
        keep_nan (bool): Leave missing pixels missing.
        axes (str): Letters that replace the image's own. `part` picks one image of a file.
        voxel_size (tuple): Z, Y and X in micrometres, if no file states them.
        psf_size (int): The side of a PSF to model, measure or find. `psf_grid`, `psf_axes`, `psf_part`,
            `psf_oversampling` and `psf_raw` are as in the command.
        sample_index (float): For a microscope's model, with `depth`: the distance from the coverslip in
            micrometres, or a pair for the first and last planes. `vectorial` follows the polarisation.
        output (path): Write the result here, as `dtype`. `save_psf` and `report` name more files. None is
            replaced without `overwrite`.
        device (str): Where to work; `"auto"` for a GPU if there is one. By default, where the pixels are.
        batch_size (int): The most planes or volumes to restore at once; by default, all that memory holds.
        max_memory (str): Work in tiles that fit a limit such as `"2GB"`. `tile` sets their side, and
            `workers` or `scheduler` hands them to Dask.

    Returns:
        The result, and what was done.

    Raises:
        ValueError: An argument or a file is wrong; the message names it.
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
    return restore_with(image, psf, Options.of(keywords))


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
            or 4 is colour, and a fourth channel passes through. A list of arrays or tensors of unequal shapes
            is restored one by one, and gives a list.
        psf: Any PSF that `restore` takes, or `(h, w, 3)` for a colour picture.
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
        [23, 31]
    """
    # Without a PSF this has always been the solver's own setting, which for `QML` is not the kernel's size.
    own = {"psf_size": settings.pop("psf_size")} if psf is None and "psf_size" in settings else {}
    named = {"method": method, "noise": noise, "iterations": iterations, "sigma": sigma, "mask": mask}
    options = Options.of(settings | named | {"background": background, "measurement": measurement})
    options = replace(options, settings={**options.settings, **own})
    if options.errors is True:
        raise InputError(
            "td.deblur returns the pixels alone; td.restore(..., errors=True) gives their errors too"
        )
    if (
        isinstance(y, list | tuple)
        and all(hasattr(one, "shape") for one in y)
        and len({one.shape for one in y}) > 1
    ):
        if options.written:
            raise InputError("several images cannot go into one file; td.restore_files writes one for each")
        return [_pixels(one, psf, options) for one in y]
    return _pixels(y, psf, options)


def _pixels(y: Any, psf: Any, options: Options) -> Any:
    source = open_source(y, options)
    pixels = run_stages(source, psf, options, keep_graph=isinstance(y, Tensor))[0]
    given = (
        source.pixels if torch.is_tensor(source.pixels) else as_tensor("y", np.zeros(0, source.pixels.dtype))
    )
    pixels = restore_layout(as_tensor("result", pixels)[None], Layout((), result_dtype(given)))
    return pixels.to(y.device) if isinstance(y, Tensor) else pixels.detach().cpu().numpy()


def restore_with(image: Any, psf: Any, options: Options) -> Restored:
    """`restore`, for options that have been checked."""
    with collected_notes() as notes:
        pixels, labelled, result, method, target, errors = run_stages(
            open_source(image, options), psf, options, keep_graph=False
        )
    counts = result.iterations.cpu()
    most = int(counts.max()) if counts.numel() else 0
    done = Restored(labelled.with_data(pixels), result.psf, method, most, notes, result.reason, counts)
    if target:
        done = replace(done, target_fwhm=target[0] if np.ptp(target) < 1e-3 else tuple(target))
    return (
        replace(done, errors=labelled.with_data(errors.deviation), noise_draws=errors.draws)
        if errors
        else done
    )
