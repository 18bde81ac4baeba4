"""Deblur a clip or an ultrasound cine loop, frame by frame with its neighbours.

Only a window of frames is in memory at a time. Nothing of a DICOM header but the pixel and frame spacing
reaches the output; text that is burned into the pixels stays. This is not a medical device.

examples:
  torchdeblur video cine.dcm -o sharp.gif
  torchdeblur video clip.tif --psf-size 15 --before 2 --after 2 -o sharp.tif
  torchdeblur video frames/ -o sharp.tif
"""

import argparse
from functools import partial
from pathlib import Path

from ..pipeline import converters as to
from ..pipeline.options import FOR_FRAMES
from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.add_argument("clip", type=Path, metavar="IN", help="a multi-page TIFF, a DICOM, or a folder")
    options.add_output(parser, "a stack such as sharp.tif, or an animation, sharp.gif")
    group = options.add_groups(parser, FOR_FRAMES - {"output", "overwrite"})["method"]
    options.add_multi_frame(group)
    group.add_argument(
        "--preset",
        choices=("auto", "camera", "ultrasound"),
        default="auto",
        help="ultrasound restores only the fan, and changes the defaults (default: chosen from the clip)",
    )
    for side in ("before", "after"):
        options.add_checked(
            group,
            f"--{side}",
            partial(to.count, least=0),
            default=1,
            metavar="N",
            help=f"frames of the window {side} each one (1)",
        )


def run(args: argparse.Namespace) -> None:
    """Restore the clip."""
    from ..pipeline.video import restore_video

    restore_video(**options.keywords(args))
