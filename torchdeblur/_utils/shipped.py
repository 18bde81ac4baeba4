"""The checkpoints and training configs that install with the package. This needs no torch."""

import os
from importlib import resources
from pathlib import Path
from typing import Literal

Kind = Literal["checkpoint", "config"]

_SUFFIXES = {"checkpoint": ".safetensors", "config": ".yaml"}
# Other names of a file.
_ALIASES = {
    "checkpoint": {"unrolled-grey": "unrolled", "unrolled-colour": "unrolled"},
    "config": {"unrolled-grey": "unrolled-colour"},
}


def _files(kind: Kind) -> dict[str, Path]:
    paths = (Path(str(file)) for file in resources.files(f"torchdeblur.{kind}s").iterdir())
    files = {path.stem: path for path in paths if path.suffix == _SUFFIXES[kind]}
    return files | {alias: files[name] for alias, name in _ALIASES[kind].items()}


def names(kind: Kind) -> list[str]:
    """The names of the shipped files of one kind."""
    return sorted(_files(kind))


def find(kind: Kind, source: str | os.PathLike[str]) -> Path:
    """The shipped file that a string names, or else the caller's own file."""
    shipped = _files(kind)
    if isinstance(source, str) and source in shipped:
        return shipped[source]
    if not Path(source).is_file():
        raise FileNotFoundError(f"{source} is neither a file nor a shipped {kind} ({', '.join(names(kind))})")
    return Path(source)
