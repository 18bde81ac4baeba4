"""The names, calls and flags that the last release's docs show, which `public_api.txt` lists, still work."""

import inspect
import pkgutil
import re
from pathlib import Path

import pytest

from torchdeblur._utils import shipped
from torchdeblur.cli import main

LINES = re.sub(r"\n +", " ", (Path(__file__).parent / "public_api.txt").read_text("utf-8")).splitlines()


def listed(*beginnings):
    return [line for line in LINES if line.startswith(beginnings)]


def expanded(line):
    """A line with a group in braces, as one line for each name in it."""
    group = re.search(r"\{(.*)\}", line)
    return [line.replace(group[0], name) for name in group[1].split()] if group else [line]


NAMES = dict(one.partition("(")[::2] for line in listed("td.") for one in expanded(line))


def owner_and_name(path):
    owner, _, name = path.replace("td", "torchdeblur", 1).rpartition(".")
    return pkgutil.resolve_name(owner), name


def signature(path):
    """The signature as a caller sees it, so a method's is without `self`."""
    owner, name = owner_and_name(path)
    value = getattr(owner, name)
    if inspect.isclass(owner) and inspect.isfunction(inspect.getattr_static(owner, name)):
        value = value.__get__(object())
    return inspect.signature(value)


@pytest.mark.parametrize("path", NAMES)
def test_a_name_resolves(path):
    owner, name = owner_and_name(path)
    fields = {field for base in getattr(owner, "__mro__", ()) for field in inspect.get_annotations(base)}
    assert hasattr(owner, name) or name in fields


@pytest.mark.parametrize("path", [path for path, call in NAMES.items() if call])
def test_a_call_binds(path):
    before, _, after = NAMES[path].removesuffix(")").partition("*")
    positional, keywords = re.findall(r"\w+", before), re.findall(r"\w+", after)
    required = re.findall(r"(\w+)\b(?!=)", before + after)
    now = signature(path)
    now.bind(**dict.fromkeys(required))
    now.bind(**dict.fromkeys(positional + keywords))
    bound = now.bind(*positional, **dict.fromkeys(keywords)).arguments
    assert [bound.get(name) for name in positional] == positional


@pytest.mark.parametrize("line", listed("torchdeblur "), ids=lambda line: line.partition(" -")[0])
def test_a_command_has_its_flags(line, capsys):
    command, *flags = re.split(" (?=-)", line)
    with pytest.raises(SystemExit):
        main([*command.split()[1:], "--help"])
    # Only where a flag is declared, and not where another's help mentions it.
    declared = re.findall(r"^  (-.*?)(?:  |$)", capsys.readouterr().out, re.MULTILINE)
    assert set(flags) <= set(re.split(r"[ ,=\[]+", " ".join(declared)))


@pytest.mark.parametrize("line", listed("checkpoint ", "config "), ids=lambda line: line.split()[0])
def test_the_shipped_files_keep_their_names(line):
    kind, *names = line.split()
    assert set(names) <= set(shipped.names(kind))
