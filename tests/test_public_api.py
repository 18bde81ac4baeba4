"""The public names, arguments and flags. Run this module to record additions."""

import argparse
import importlib
import inspect
from pathlib import Path

from torch import nn

import torchdeblur as td
from torchdeblur.cli import build_parser
from torchdeblur.solvers.post_filter import PostFilter

RECORD = Path(__file__).parent / "public_api.txt"


def arguments(name, function):
    """A line for each argument, with its place if it can be passed by position, and its default."""
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        where = f"{place}:" if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else ""
        if parameter.name not in ("self", "cls"):
            yield f"{name}({where}{parameter.name}{default})"


def is_ours(function):
    function = getattr(function, "__func__", function)
    return inspect.isroutine(function) and function.__module__.startswith("torchdeblur")


def names(prefix, module):
    public = getattr(module, "__all__", ["estimate_sigma"] if module is td.noise else [])
    for name in public:
        value, path = getattr(module, name), f"{prefix}.{name}"
        yield path
        if inspect.ismodule(value):
            yield from names(path, value)
        elif inspect.isfunction(value):
            yield from arguments(path, value)
        elif inspect.isclass(value) and not issubclass(value, Warning):
            yield from arguments(path, value.__init__ if issubclass(value, nn.Module) else value)
            calls = {name: getattr(value, name, None) for name in ("forward", "solve")}
            inherited = vars(PostFilter) if issubclass(value, PostFilter) else {}
            for method, function in (calls | inherited | vars(value)).items():
                if not method.startswith("_") and method != "extra_repr" and is_ours(function):
                    yield f"{path}.{method}"
                    yield from arguments(f"{path}.{method}", getattr(value, method))


def flags(prefix, parser):
    for action in parser._actions:
        yield from (f"{prefix} {flag}" for flag in action.option_strings)
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                yield f"{prefix} {name}"
                yield from flags(f"{prefix} {name}", command)


def current():
    training = importlib.import_module("torchdeblur.training")
    checkpoints = [f"td.load({name!r})" for name in td.pretrained()]
    return {
        *names("td", td),
        *names("td.training", training),
        *flags("torchdeblur", build_parser()),
        *checkpoints,
    }


def test_nothing_public_has_gone_or_changed_and_all_is_recorded():
    recorded, now = set(RECORD.read_text("utf-8").splitlines()), current()
    assert not recorded - now, "these would break programs written against the last release"
    assert not now - recorded, "record these with: python -m tests.test_public_api"


if __name__ == "__main__":
    kept = set(RECORD.read_text("utf-8").splitlines()) if RECORD.exists() else set()
    RECORD.write_text("\n".join(sorted(kept | current())) + "\n", "utf-8")
