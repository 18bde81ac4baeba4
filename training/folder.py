"""A run's folder: whether a run may start or resume in it, and what it clears first."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from torchdeblur import io
from torchdeblur._utils.errors import InputError
from torchdeblur.io import runs
from torchdeblur.io.atomic import check_apart, check_destination

from .callbacks import is_sample_picture
from .configuration import same_settings


class RunFolder:
    """The folder of `torchdeblur train`. It may also hold the user's own files, which are left alone.

    Attributes:
        earlier: The settings of the run that is in it already, if there is one.
        resuming: Whether that run is continued.
    """

    def __init__(self, path: Path, *, overwrite: bool) -> None:
        self.path, self.overwrite = path, overwrite
        self.config, self.best, self.last = path / runs.CONFIG, path / runs.BEST, path / runs.LAST
        self.curves, self.pictures = path / runs.CURVES, path / runs.PICTURES
        self.earlier = runs.saved_settings(path)
        self.resuming = self.earlier is not None and self.last.exists() and not overwrite

    def check(self, settings: dict[str, Any], inputs: Iterable[Path]) -> None:
        """Refuse a run that would replace an input, or anything of value without `overwrite`."""
        outputs = [self.config, self.best, self.last, self.curves, *runs.pictures(self.path)]
        check_apart(outputs, inputs)
        existing = [path for path in outputs if path.exists()]
        for path in existing:
            check_destination(path, overwrite=True)
        if self.earlier is not None and self.resuming:
            parts = ("model", "data", "from")
            if not all(same_settings(self.earlier.get(part), settings.get(part)) for part in parts):
                raise InputError(
                    f"{self.path} holds a run with other settings; use --overwrite to replace it, "
                    f"-o to choose another folder, or {self.config} as the config to resume it"
                )
        elif existing and not (self.overwrite or self._holds_an_untrained_run()):
            raise FileExistsError(
                f"{existing[0]} exists, and {self.path} holds no run that can be resumed; "
                "use --overwrite to replace it, or -o to choose another folder"
            )

    def start(self, settings: dict[str, Any]) -> None:
        """Record the settings. Unless resuming, first remove the earlier run's state and pictures."""
        self.pictures.mkdir(exist_ok=True)
        with io.atomic_output(self.config) as temporary:
            # Written before anything is removed, so that a full disk costs the earlier run nothing.
            temporary.write_text(yaml.safe_dump(settings, sort_keys=False), encoding="utf-8")
            if self.earlier is not None and not self.resuming:
                for path in (self.last, *filter(is_sample_picture, runs.pictures(self.path))):
                    path.unlink(missing_ok=True)

    def _holds_an_untrained_run(self) -> bool:
        """Whether an earlier run stopped before it validated any training, so that nothing of it is lost."""
        if self.earlier is None:
            return False
        drawn = [path.name for path in runs.pictures(self.path)]
        return drawn == [runs.picture_name(0)] or not (drawn or self.best.exists() or self.curves.exists())
