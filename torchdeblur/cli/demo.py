"""Blur a photograph, restore it, and save a before-and-after figure with the scores."""

import argparse
from pathlib import Path

from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    options.add_output(parser, "the folder to write to (default: demo)", required=False)
    options.add_option(parser, "device")
    parser.set_defaults(output="demo")


def run(args: argparse.Namespace) -> None:
    """Run the demonstration."""
    from ..pipeline.demo import demonstrate

    demonstrate(Path(args.output), bool(args.overwrite), args.device)
