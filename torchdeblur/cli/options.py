"""Flags from the pipeline's typed options. A flag's text is passed on as it is, and checked there."""

import argparse
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

from ..pipeline.converters import Converter
from ..pipeline.options import FIELDS, GROUPS


def add_option(parser: argparse._ActionsContainer, name: str, *flags: str, **changes: Any) -> None:
    """Add the flag of one option of `td.restore`. `flags` replace its spelling, and `changes` the rest."""
    option, flag = FIELDS[name], name.replace("_", "-")
    described = {"dest": name, "help": option.metadata["help"], "default": None}
    if option.metadata["metavar"]:
        described["metavar"] = option.metadata["metavar"]
    elif option.default is None:
        described["action"] = argparse.BooleanOptionalAction
    elif option.default:
        flag = f"no-{flag}"
        described = described | {"action": "store_false", "help": f"do not {described['help']}"}
    else:
        described["action"] = "store_true"
    if name == "device":
        described["default"] = "auto"
    parser.add_argument(*(flags or [f"--{flag}"]), **described | changes)


def add_options(parser: argparse._ActionsContainer, names: Iterable[str]) -> None:
    """Add the flags of several options."""
    for name in names:
        add_option(parser, name)


def add_output(parser: argparse._ActionsContainer, help: str, *, required: bool = True) -> None:
    """Add `-o` and `--overwrite`."""
    add_option(parser, "output", "-o", "--output", required=required, help=help)
    add_option(parser, "overwrite")


def add_groups(parser: argparse.ArgumentParser, names: Iterable[str]) -> dict[str, argparse._ArgumentGroup]:
    """Add some options under their stages' headings, and give those groups by their first words."""
    groups = {}
    for record in GROUPS:
        group = groups[record.__doc__.split()[0].rstrip(",")] = parser.add_argument_group(record.__doc__)
        add_options(group, [one.name for one in fields(record) if one.name in names])
    return groups


def add_multi_frame(group: argparse._ActionsContainer) -> None:
    """Add the settings of the solver of `fuse` and `video`."""
    group.add_argument("--scheme", choices=("joint", "fourier"), help="joint by default")
    group.add_argument("--smoothing", type=float, metavar="FACTOR", help="above 1 for a smoother result")
    group.add_argument(
        "--no-register",
        dest="register",
        action="store_false",
        default=None,
        help="the frames are aligned already",
    )


def add_checked(parser: argparse._ActionsContainer, flag: str, convert: Converter, **described: Any) -> None:
    """Add a flag that is no option of `td.restore`, and whose text has to be converted here."""

    class Converted(argparse.Action):
        def __call__(self, _: Any, namespace: Any, text: Any, *__: Any) -> None:
            setattr(namespace, self.dest, convert(flag, text))

    parser.add_argument(flag, action=Converted, **described)


def keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The options that were set, as the keywords of the function that a command calls."""
    return {
        name: value
        for name, value in vars(args).items()
        if value is not None and name not in ("command", "run")
    }
