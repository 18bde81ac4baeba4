"""`td.restore_video`: a clip from file to file, with only a window of frames in memory."""

import itertools
import tempfile
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from .. import io
from .._utils.checks import one_of
from .._utils.devices import pick_device
from .._utils.errors import InputError, option
from .._utils.messages import Note, note, recorded_notes
from ..blind.multiframe import MultiFrameBlind, VideoDeblur
from ..blind.multiframe.fan import LEAD_IN, looks_like_ultrasound
from ..core.progress import progress, report
from ..io import animation, lazy
from . import outputs
from .clips import Clip, clip_options
from .options import PathLike, RunOptions


def restore_video(
    clip: PathLike,
    *,
    output: PathLike,
    preset: Literal["auto", "camera", "ultrasound"] = "auto",
    before: int = 1,
    after: int = 1,
    **keywords: Any,
) -> list[Note]:
    """Do all that `torchdeblur video` does, with `td.VideoDeblur`. This is not a medical device.

    Args:
        clip: A multi-page TIFF, a DICOM file or a folder of frames.
        output: A stack such as `sharp.tif`, or an animation, `sharp.gif`.
        preset: `"ultrasound"` restores only the fan, and changes the defaults. `"auto"` looks at the clip.
        before: How many earlier frames each frame's window holds.
        after: How many later ones.
        **keywords: Those of `fuse`, but for `save_psf`.

    Returns:
        What was chosen and done, as sentences.

    Examples:
        >>> import numpy as np, tempfile, torchdeblur as td
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     td.io.write(f"{folder}/in.tif", np.ones((5, 16, 16)))
        ...     notes = td.restore_video(f"{folder}/in.tif", output=f"{folder}/out.tif", iterations=1)
        ...     print(notes[0], td.io.read(f"{folder}/out.tif").axes)
        Preset: camera (preset= chooses another). TYX
    """
    options, settings = clip_options(keywords | {"output": output})
    with recorded_notes() as opening:
        frames, target = Clip(clip, options), Path(output)
    outputs.check_outputs([target], frames.paths, options.overwrite)
    shape, animated = (len(frames), *frames.first.shape), target.suffix.lower() == ".gif"
    whole = frames.source.with_data(np.broadcast_to(np.float32(0), shape), "T" + frames.first.axes)
    if animated:
        animation.check(target, frames.first)
    else:
        try:
            io.check_writable(target, whole, dtype=outputs.output_dtype(options, frames.first))
        except InputError as error:
            raise InputError(f"{error}; for an animation, end it with .gif") from error

    chosen = (
        _guess_preset(frames)
        if one_of("preset", preset, ("auto", "camera", "ultrasound")) == "auto"
        else preset
    )
    if chosen == "ultrasound":
        video = VideoDeblur.ultrasound(before, after, **settings)
    else:
        video = VideoDeblur(MultiFrameBlind(**settings), before, after)
    # The writers may read a frame twice or out of order, so the result waits on disk, beside the output.
    with (
        recorded_notes() as notes,
        tempfile.TemporaryDirectory(prefix=".torchdeblur-", dir=target.parent) as folder,
    ):
        advice = f" ({option('preset')} chooses another)" if preset == "auto" else ""
        note(f"Preset: {chosen}{advice}", "method")
        spool = Path(folder) / "frames"
        _restore_frames(video, frames, options, spool)
        result = whole.with_data(lazy.raw(spool, 0, shape, np.float32))
        if animated:
            animation.write(target, result, frames.first.dtype, overwrite=options.overwrite)
        else:
            record = {"method": "videodeblur", "preset": chosen, "before": before, "after": after}
            record |= {
                "sigma": options.sigma,
                "linear": frames.options.linear or None,
                "saturation": options.saturation,
            }
            outputs.save_image(options, result, frames.first, record | settings)
        note(f"Wrote {target}: {len(frames)} frames", "output")
    return opening + notes


def _guess_preset(clip: Clip) -> str:
    frames = [clip.observed(frame).mean(0) for frame in itertools.islice(clip, LEAD_IN)]
    return "ultrasound" if looks_like_ultrasound(torch.stack(frames)) else "camera"


@torch.no_grad()
def _restore_frames(video: VideoDeblur, clip: Clip, options: RunOptions, spool: Path) -> None:
    device = pick_device(options.device)
    results = video.stream((clip.observed(frame).to(device) for frame in clip), sigma=options.sigma)
    with spool.open("wb") as file:
        for done, frame in enumerate(clip, 1):
            # The frames are the progress here, not the steps within each.
            with progress(None):
                result = next(results)
            file.write(np.asarray(clip.restored(frame, result), np.float32).tobytes())
            report("frames", done, len(clip))
