"""The names in a training run's folder, so that a search for images can leave out the run's own pictures."""

import re
from pathlib import Path

import yaml

from .encoding import decode

BEST = "best.safetensors"
LAST = "last.ckpt"
CONFIG = "config.yaml"
CURVES = "curves.png"
PICTURES = "pictures"

_SETTINGS_KEYS = {"model", "data", "trainer", "output", "overwrite"}
_PICTURE_NAME = re.compile(r"step-\d{6,}\.png")


def picture_name(step: int) -> str:
    """The name of the sample picture of a step."""
    return f"step-{step:06d}.png"


def pictures(folder: Path) -> list[Path]:
    """The files in a folder that have the names of a run's sample pictures."""
    return sorted(path for path in (folder / PICTURES).glob("*") if _PICTURE_NAME.fullmatch(path.name))


def saved_settings(folder: Path) -> dict | None:
    """The settings that a run keeps in this folder; `None` if there are none, or the file is a user's own."""
    if not ((folder / CONFIG).is_file() and (folder / PICTURES).is_dir()):
        return None
    try:
        settings = yaml.safe_load(decode((folder / CONFIG).read_bytes()) or "")
    except (yaml.YAMLError, ValueError):
        return None
    complete = isinstance(settings, dict) and settings.keys() >= _SETTINGS_KEYS
    # What --print_config writes has the same keys, and also this one, which a run's copy never has.
    return settings if complete and "fine_tuning" not in settings else None


def drawn_in(folder: Path) -> set[Path]:
    """The files directly in a folder that a training run drew: its plot, or its sample pictures."""
    if saved_settings(folder) is not None:
        return {folder / CURVES}
    real = folder.resolve()
    if real.name == PICTURES and saved_settings(real.parent) is not None:
        return {folder / path.name for path in pictures(real.parent)}
    return set()
