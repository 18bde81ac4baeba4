"""Train a solver or a sparsifier on your own images, with Lightning."""

import argparse

from .._utils import shipped
from .._utils.errors import InputError

_USAGE = """usage: torchdeblur train NAME-OR-CONFIG [--data FOLDER] [--from CHECKPOINT] [-o FOLDER]
                         [--overwrite] [any Lightning option]

Train a solver or a sparsifier. The best one is saved as runs/NAME/best.safetensors, which td.load and
`torchdeblur deblur --method` take. Run the same command again to resume an interrupted run.
--from fine-tunes a checkpoint, given by name or path.

shipped configs: {names}

`torchdeblur train NAME --help` lists every option, and `--print_config` shows their values."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Nothing: every argument goes to Lightning's own parser."""


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    if not args.arguments or args.arguments[0].startswith("-"):
        names = ", ".join(shipped.names("config"))
        if not {"-h", "--help"} & set(args.arguments):
            raise InputError(f"name a config first: a YAML file, or one of {names}")
        print(_USAGE.format(names=names))
        return
    from torchdeblur.training.run import train

    best = train(args.arguments[0], args.arguments[1:])
    if best is None:
        return
    if best.first is None:
        print("the run ended before its first validation, so no module was saved")
    elif best.best > best.first:
        print(
            f"validation score {best.first:.4g} {best.unit} at the start, {best.best:.4g} at best; saved "
            f"{best.path}"
        )
    else:
        print(
            f"training did not improve on its starting point, which scores {best.first:.4g} {best.unit}; "
            f"the starting point is what was saved, as {best.path}"
        )
