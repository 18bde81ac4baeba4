"""Score methods and checkpoints on a folder of sharp images.

The images are blurred and made noisy, and each method restores them. The table and the picture also show the
input, and each checkpoint's untrained form.

examples:
  torchdeblur evaluate runs/unrolled/best.safetensors unrolled boa --data held_out/
  torchdeblur evaluate auto tv --data cells/ --psf psf.tif --photons 200 -o cells.png
  torchdeblur evaluate qml-text --data pages/ --family lorentzian
  torchdeblur evaluate runs/pairs/best.safetensors --data sharp/ --blurred blurred/
"""

import argparse
import itertools
from pathlib import Path

from ..pipeline import converters as to
from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.add_argument("methods", nargs="+", metavar="METHOD", help="a name, a checkpoint, or auto")
    parser.add_argument("--data", type=Path, required=True, metavar="FOLDER", help="sharp images")
    parser.add_argument(
        "--blurred", type=Path, metavar="FOLDER", help="real blurred images with the same names"
    )
    parser.add_argument("--pattern", help="use only the files whose names match this")
    options.add_checked(parser, "--limit", to.count, metavar="N", help="the most files to use (default: 24)")
    parser.add_argument("--psf", help="a file or a model (default: gaussian:1.5, or lorentzian:0.6 for QML)")
    options.add_checked(
        parser,
        "--sigma",
        to.number,
        help="Gaussian noise on a scale of 0 to 1 (default: 0.01, or 0 for QML)",
    )
    options.add_checked(parser, "--photons", to.positive, help="photon noise: the count at white")
    parser.add_argument("--family", choices=("lorentzian", "moffat", "gaussian"), help="for QML")
    options.add_output(
        parser, "the picture (default: evaluation.png, numbered if that exists)", required=False
    )
    options.add_option(parser, "device")


def run(args: argparse.Namespace) -> None:
    """Print the table, and write the picture."""
    from ..pipeline.evaluation import evaluate

    if args.output is None:
        names = (Path("evaluation.png" if n == 1 else f"evaluation-{n}.png") for n in itertools.count(1))
        args.output = next(name for name in names if args.overwrite or not name.exists())
    print(evaluate(**options.keywords(args)))
