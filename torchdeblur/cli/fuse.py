"""Make one sharp image from several blurred frames of a scene.

Each frame's blur is found from the frames themselves. The result lies where the first frame does.

examples:
  torchdeblur fuse shot1.jpg shot2.jpg shot3.jpg -o sharp.jpg
  torchdeblur fuse burst/ --psf-size 41 -o sharp.png --save-psf psfs.tif
  torchdeblur fuse stack.tif -o sharp.tif
"""

import argparse
from pathlib import Path

import numpy as np

from .. import io
from ..io.files import stored_types
from . import clips, console, files, options, psf_output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.add_argument("inputs", nargs="+", type=Path, metavar="FRAME", help="images, stacks or folders")
    options.add_output(parser, "the output file")
    parser.add_argument(
        "--save-psf", type=Path, metavar="FILE", help="write the PSFs: a stack, or side by side in a picture"
    )
    clips.add_solver_arguments(parser)


def run(args: argparse.Namespace) -> None:
    """Fuse the frames."""
    keywords = clips.solver_keywords(args)
    clip = clips.Clip(args.inputs, args)
    files.check_outputs(args, [args.output, args.save_psf], clip.paths)
    io.check_writable(args.output, clip.first, dtype=files.output_dtype(args, args.output, clip.first))
    if args.save_psf:
        io.check_writable(args.save_psf, _psf_image(np.ones((2, 1, 1)), args.save_psf))

    import torch

    from ..blind.multiframe import MultiFrameBlind

    solver = MultiFrameBlind(**keywords)
    frames = torch.stack([files.to_tensor(clip.observed(frame)) for frame in clip])
    frames = frames.to(options.pick_device(args.device))
    with console.progress("Fusing", solver.steps) as bar, torch.inference_mode():
        result = solver.solve(frames, sigma=args.sigma, callback=lambda *_: bar.update())
    if result.shift.any():
        console.say(f"Registered the frames, which were up to {int(result.shift.abs().max())} pixels apart")

    settings = {"method": "multiframeblind", "frames": len(clip), "scheme": solver.scheme} | keywords
    settings |= {"iterations": solver.steps, "psf_size": solver.psf_size, "sigma": args.sigma}
    settings |= {"linear": args.linear or None, "saturation": args.saturation}
    files.save(args, args.output, clip.restored(clip.first, result.image.cpu().numpy()), clip.first, settings)
    console.say(f"Wrote {args.output} from {len(clip)} frames")
    if args.save_psf:
        psf_output.save(args, args.save_psf, _psf_image(result.psf.cpu().numpy(), args.save_psf), settings)


def _psf_image(psfs: np.ndarray, path: Path) -> io.Image:
    if stored_types(path) is None:
        return io.Image(psfs, "TYX")
    # A picture is for looking at, so each PSF is shown with its own peak at white.
    return io.Image(np.concatenate(list(psfs / psfs.max((1, 2), keepdims=True)), 1), "YX")
