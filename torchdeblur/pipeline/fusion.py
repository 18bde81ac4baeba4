"""`td.fuse`: one sharp image from the files of a burst."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import io
from .._utils.devices import pick_device
from .._utils.messages import note, recorded_notes
from ..blind.multiframe import MultiFrameBlind
from ..io.recognition import stored_types
from . import outputs
from .clips import Clip, clip_options
from .exposures import fuse_exposures, is_star_field
from .options import FOR_EXPOSURES, PathLike
from .psf_files import save_psf
from .result import Restored


def fuse(frames: PathLike | Sequence[PathLike], psf: Any = None, **keywords: Any) -> Restored:
    """Do all that `torchdeblur fuse` does.

    With a `psf`, or on a star field, the frames are exposures: they are registered, and
    restored as views to a target PSF. Otherwise they are a burst, for `td.MultiFrameBlind`.

    Args:
        frames: Images, stacks or folders, which hold at least two frames in all.
        psf: `"stars"`, a model, a file or a kernel; or a list with one for each frame.
        **keywords: `output`, `overwrite`, `dtype`, `save_psf`, `axes`, `part`, `psf_size`, `iterations`,
            `sigma`, `saturation`, `linear` and `device`, as for `restore`; `smoothing`, above 1 for a
            smoother result; and any setting of the solver, such as `scheme` or `register`. Exposures take
            `method`, `target_fwhm`, `oversample`, `errors` and `error_draws` too; a `scheme` makes them a
            burst.

    Returns:
        The image, where the first frame lies and with its calibration, and each frame's PSF.

    Shape:
        The image is shaped like one frame, and the PSFs are `(T, h, w)`.

    Examples:
        >>> import pywt.data, tempfile, torch, torchdeblur as td
        >>> scene = torch.tensor(pywt.data.camera()[100:164, 200:264]).float()
        >>> burst = td.simulate.blur(scene, td.psf.Views([td.psf.motion(5, a) for a in (0, 60, 120)]))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     td.io.write(f"{folder}/burst.tif", burst)
        ...     done = td.fuse(f"{folder}/burst.tif", psf_size=7)
        >>> done.image.axes, tuple(done.psf.shape), bool(done.image.data.std() > burst.std())
        ('YX', (3, 7, 7), True)
    """
    options, settings = clip_options(keywords, "save_psf", *FOR_EXPOSURES)
    with recorded_notes() as opening:
        clip = Clip(frames, options)
    stated = psf is not None or any(keywords.get(name) for name in FOR_EXPOSURES)
    for_burst = set(options.settings) - {"register", "boundary"} or options.linear
    if stated or (not for_burst and is_star_field(clip)):
        own = {name: value for name, value in options.settings.items() if name != "register"}
        return fuse_exposures(
            clip, psf, replace(options, settings=own), register=settings.get("register", True)
        )
    outputs.check_outputs([options.output, options.save_psf], clip.paths, options.overwrite)
    if options.output:
        io.check_writable(options.output, clip.first, dtype=outputs.output_dtype(options, clip.first))
    if options.save_psf:
        io.check_writable(options.save_psf, _psf_image(np.ones((2, 1, 1)), options.save_psf))

    solver, device = MultiFrameBlind(**settings), pick_device(options.device)
    with recorded_notes() as notes, torch.no_grad():
        burst = torch.stack([clip.observed(frame) for frame in clip]).to(device)
        result = solver.solve(burst, sigma=options.sigma, history=False)
        steps = int(result.iterations)
        if result.shift.any():
            note(
                f"Registered the frames, which were up to {int(result.shift.abs().max())} pixels apart",
                "method",
            )
        image = clip.restored(clip.first, result.image)

        record = {"method": "multiframeblind", "frames": len(clip), "scheme": solver.scheme} | settings
        record |= {"iterations": steps, "psf_size": solver.psf_size, "sigma": options.sigma}
        record |= {"linear": clip.options.linear or None, "saturation": options.saturation}
        if options.output:
            outputs.save_image(options, image, clip.first, record)
            note(f"Wrote {options.output} from {len(clip)} frames", "output")
        if options.save_psf:
            save_psf(
                options.save_psf,
                _psf_image(result.psf.cpu().numpy(), options.save_psf),
                record,
                options.overwrite,
            )
    return Restored(
        image, result.psf, "multiframeblind", steps, opening + notes, result.reason, result.iterations
    )


def _psf_image(psfs: np.ndarray, path: Path) -> io.Image:
    if stored_types(path) is None:
        return io.Image(psfs, "TYX")
    # A picture is for looking at, so each PSF is shown with its own peak at white.
    return io.Image(np.concatenate(list(psfs / psfs.max((1, 2), keepdims=True)), 1), "YX")
