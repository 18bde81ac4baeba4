"""Deblur a clip or an ultrasound cine loop, frame by frame with its neighbours.

Only a window of frames is in memory at a time. Nothing of a DICOM header but the pixel and frame spacing
reaches the output; text that is burned into the pixels stays. This is not a medical device.

examples:
  torchdeblur video cine.dcm -o sharp.gif
  torchdeblur video clip.tif --psf-size 15 --before 2 --after 2 -o sharp.tif
  torchdeblur video frames/ -o sharp.tif
"""

import argparse
import itertools
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .. import io
from ..io import lazy
from . import animation, clips, console, files, options

if TYPE_CHECKING:
    from ..blind.multiframe import VideoDeblur


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.add_argument("input", type=Path, metavar="IN", help="a multi-page TIFF, a DICOM, or a folder")
    options.add_output(parser, "a stack such as sharp.tif, or an animation, sharp.gif")
    group = clips.add_solver_arguments(parser)
    group.add_argument(
        "--preset",
        choices=("auto", "camera", "ultrasound"),
        default="auto",
        help="ultrasound restores only the fan, and changes the defaults (default: chosen from the clip)",
    )
    for side in ("before", "after"):
        group.add_argument(
            f"--{side}",
            type=options.whole,
            default=1,
            metavar="N",
            help=f"frames of the window {side} each one (1)",
        )


def run(args: argparse.Namespace) -> None:
    """Restore the clip."""
    keywords = clips.solver_keywords(args)
    clip = clips.Clip([args.input], args)
    files.check_outputs(args, [args.output], clip.paths)
    shape, animated = (len(clip), *clip.first.shape), args.output.suffix.lower() == ".gif"
    whole = clip.source.with_data(np.broadcast_to(np.float32(0), shape), "T" + clip.first.axes)
    if animated:
        animation.check(args.output, clip.first)
    else:
        try:
            io.check_writable(args.output, whole, dtype=files.output_dtype(args, args.output, clip.first))
        except ValueError as error:
            raise ValueError(f"{error}; for an animation, end it with .gif") from error

    from ..blind.multiframe import MultiFrameBlind, VideoDeblur

    preset = _guess_preset(clip) if args.preset == "auto" else args.preset
    if preset == "ultrasound":
        video = VideoDeblur.ultrasound(args.before, args.after, **keywords)
    else:
        video = VideoDeblur(MultiFrameBlind(**keywords), args.before, args.after)
    console.say(f"Preset: {preset}" + (" (--preset chooses another)" if args.preset == "auto" else ""))

    # The writers may read a frame twice or out of order, so the result waits on disk, beside the output.
    with tempfile.TemporaryDirectory(prefix=".torchdeblur-", dir=args.output.parent) as folder:
        spool = Path(folder) / "frames"
        _restore(args, video, clip, spool)
        result = whole.with_data(lazy.raw(spool, 0, shape, np.float32))
        if animated:
            animation.write(args.output, result, clip.first.dtype, overwrite=args.overwrite)
        else:
            settings = {"method": "videodeblur", "preset": preset, "before": args.before, "after": args.after}
            settings |= {"sigma": args.sigma, "linear": args.linear or None, "saturation": args.saturation}
            files.save(args, args.output, result, clip.first, settings | keywords)
    console.say(f"Wrote {args.output}: {len(clip)} frames")


def _guess_preset(clip: clips.Clip) -> str:
    import torch

    from ..blind.multiframe.fan import LEAD_IN, looks_like_ultrasound

    frames = [files.to_tensor(clip.observed(frame)).mean(0) for frame in itertools.islice(clip, LEAD_IN)]
    return "ultrasound" if looks_like_ultrasound(torch.stack(frames)) else "camera"


def _restore(args: argparse.Namespace, video: "VideoDeblur", clip: clips.Clip, spool: Path) -> None:
    import torch

    device = options.pick_device(args.device)
    frames = (files.to_tensor(clip.observed(frame), device) for frame in clip)
    with spool.open("wb") as file, console.progress("Restoring", len(clip), "frame") as bar, torch.no_grad():
        for result, frame in zip(video.stream(frames, sigma=args.sigma), clip, strict=True):
            file.write(np.asarray(clip.restored(frame, result.cpu().numpy()), np.float32).tobytes())
            bar.update()
