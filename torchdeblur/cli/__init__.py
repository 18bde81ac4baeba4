"""The `torchdeblur` command.

Each command is a module with a docstring, `add_arguments(parser)` and `run(args)`. None imports torch before
`run`, so that `--help` answers at once. Each only parses, and calls one function of
`pipeline`, whose notes and progress `console` prints.
"""

import argparse
import importlib
import sys
from collections.abc import Sequence
from typing import NoReturn

from .._utils.errors import InputError, error_line, is_bad_input, spelling
from .._version import __version__
from . import console

COMMANDS = ("demo", "deblur", "fuse", "video", "ultrasound", "psf", "train", "evaluate")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = _Parser(prog="torchdeblur", description="Restore blurred images.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"torchdeblur {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = importlib.import_module(f"{__name__}.{name}")
        text = module.__doc__ or ""
        command = commands.add_parser(
            name,
            help=text.partition("\n")[0],
            description=text,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
            add_help=name != "train",
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 on success, 2 for bad input and 130 when interrupted."""
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        with console.session(), spelling(flags=True):
            if words[:1] == ["train"]:
                # Its options are Lightning's, so they must not pass through our parser.
                run = importlib.import_module(f"{__name__}.train").run
                return run(argparse.Namespace(command="train", arguments=words[1:])) or 0
            args = build_parser().parse_args(words)
            with console.progress_bar():
                return args.run(args) or 0
    except KeyboardInterrupt:
        console.complain("interrupted")
        return 130
    except Exception as error:
        if not is_bad_input(error):
            raise
        console.complain(error_line(error))
        return 2
