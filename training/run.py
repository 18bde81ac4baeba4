"""`torchdeblur train`: a configuration run through `LightningCLI`, in a folder that it can resume from."""

import importlib.util
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger

from torchdeblur import io
from torchdeblur._utils.errors import InputError
from torchdeblur.io.atomic import check_apart
from torchdeblur.serialization import shipped

from .callbacks import Curves, KeepBest, SamplePictures, picture_name
from .configuration import parser_arguments, require_used_levels, same_settings, starting_point
from .data import ImageData
from .resume import SafeCheckpoints
from .self_supervised import SelfSupervised
from .tasks import Task

_BEST, _LAST, _CONFIG, _PICTURES = "best.safetensors", "last.ckpt", "config.yaml", "pictures"


def train(config: str, options: Sequence[str] = ()) -> KeepBest | None:
    """Run a configuration, by name or path, with command-line options over it.

    Returns:
        The callback that knows the best score and its file; `None` in all processes but the first.
    """
    path = shipped.find("config", config)
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        # Advice that does not apply: the options come as a list on purpose, and batches are cheap to make.
        for advice in (
            "LightningCLI's args",
            ".*many workers",
            ".*is not empty",
            ".*LeafSpec",
            ".*logging interval",
        ):
            warnings.filterwarnings("ignore", advice)
        run = _Run(path, options)
        if run.datamodule.psf is None:
            # A generated shake may dwell at one end of its path, and the truth is moved with it.
            warnings.filterwarnings("ignore", "the PSF's light lies")
        resumed = run.folder / _LAST if run.resuming else None
        try:
            run.trainer.fit(run.model, datamodule=run.datamodule, ckpt_path=resumed)
        except FloatingPointError as error:
            raise InputError(f"{error}. The best module so far is in {run.best.path}") from error
        except SystemExit:
            # Lightning turns an interrupt into an exit with status 1.
            if run.trainer.interrupted:
                raise KeyboardInterrupt from None
            raise
    return run.best if run.trainer.is_global_zero else None


def _holds_results(folder: Path) -> bool:
    """Whether a new run would replace something of worth. A run that never got past step 0 has nothing."""
    if (folder / _CONFIG).exists() and not _is_a_runs(folder / _CONFIG):
        return True
    drawn = [picture.name for picture in folder.glob(f"{_PICTURES}/step-*.png")]
    if drawn == [picture_name(0)]:
        return False
    return (folder / _BEST).exists() or ((folder / _CONFIG).exists() and not (folder / _PICTURES).is_dir())


def _is_a_runs(config: Path) -> bool:
    """Whether a file is the copy of its settings that a run keeps, and not a user's own."""
    try:
        kept = yaml.safe_load(config.read_text(encoding="utf-8"))
    except (yaml.YAMLError, ValueError):
        return False
    return isinstance(kept, dict) and {"model", "data", "trainer", "output", "overwrite"} <= kept.keys()


class _Run(LightningCLI):
    """The command line, with a run's folder and the callbacks that fill it."""

    def __init__(self, config: Path, options: Sequence[str]) -> None:
        self.name, self.options, self.source = config.stem, options, config
        super().__init__(
            Task,
            ImageData,
            subclass_mode_model=True,
            run=False,
            args=parser_arguments(config, options),
            seed_everything_default=0,
            save_config_callback=None,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_kwargs={"prog": f"torchdeblur train {self.name}", "exit_on_error": False},
            trainer_defaults={
                "gradient_clip_val": 1.0,
                "num_sanity_val_steps": -1,
                "log_every_n_steps": 10,
                "enable_model_summary": False,
            },
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("-o", "--output", type=str, default=f"runs/{self.name}", help="The run's folder.")
        parser.add_argument("--overwrite", action="store_true", help="Start again instead of resuming.")
        parser.add_argument("--from", type=str | None, help="A checkpoint, by name or path, to fine-tune.")
        parser.add_argument("--fine_tuning", type=dict | None, help="Settings that apply with --from.")

    def before_instantiate_classes(self) -> None:
        self.folder = Path(self.config.output)
        described = yaml.safe_load(self.parser.dump(self.config))
        described["overwrite"] = False
        # They have been applied, and must not override the options when this file is used as a config.
        described.pop("fine_tuning", None)
        require_used_levels(self.options, described["data"]["noise"])
        self.described, kept = described, self.folder / _CONFIG
        # The first process has already cleared the folder by the time that it starts the others.
        self.first = os.environ.get("LOCAL_RANK", "0") == os.environ.get("NODE_RANK", "0") == "0"
        self.resuming = (self.folder / _LAST).exists() and not self.config.overwrite
        # A run may be resumed from its own copy of the settings.
        inputs = [None if _is_a_runs(self.source) else self.source]
        inputs += [Path(self.config["from"])] if self.config["from"] and not self.resuming else []
        check_apart([kept, self.folder / _BEST, self.folder / _LAST], inputs)
        if self.first and not (self.resuming or self.config.overwrite) and _holds_results(self.folder):
            raise FileExistsError(
                f"{self.folder} holds {_BEST} or {_CONFIG}, but no {_LAST} to resume from; "
                "use --overwrite to replace them, or -o to choose another folder"
            )
        if self.resuming and kept.exists():
            earlier = yaml.safe_load(kept.read_text(encoding="utf-8"))
            if not all(
                same_settings(earlier.get(part), described.get(part)) for part in ("model", "data", "from")
            ):
                raise InputError(
                    f"{self.folder} holds a run with other settings; use --overwrite to replace it, "
                    "or -o to choose another folder"
                )

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        # Bad data and bad modules must be found before anything of an earlier run is removed.
        if self.config["from"] is not None:
            self.model.start_from(starting_point(self.config["from"], self.options))
        self.model.require_saveable()
        if not (self.datamodule.sharp or isinstance(self.model, SelfSupervised)):
            raise InputError("only the config self-supervised trains without sharp images")
        self.datamodule.setup("fit")
        if self.first:
            (self.folder / _PICTURES).mkdir(parents=True, exist_ok=True)
            if not self.resuming:
                for earlier in (self.folder / _LAST, *self.folder.glob(f"{_PICTURES}/step-*.png")):
                    earlier.unlink(missing_ok=True)
            with io.atomic_output(self.folder / _CONFIG) as temporary:
                temporary.write_text(yaml.safe_dump(self.described, sort_keys=False), encoding="utf-8")
        given = self.config_init.trainer
        self.best = KeepBest(self.folder / _BEST)
        callbacks: list[Any] = [
            self.best,
            SamplePictures(self.folder / _PICTURES),
            Curves(self.folder / "curves.png"),
        ]
        if given.enable_checkpointing is not False:
            callbacks.append(ModelCheckpoint(self.folder, Path(_LAST).stem, enable_version_counter=False))
        given.callbacks = callbacks + _as_list(given.callbacks)
        given.plugins = [SafeCheckpoints(), *_as_list(given.plugins)]
        if given.logger in (None, True):
            given.logger = [CSVLogger(self.folder, name="curves")]
            if importlib.util.find_spec("tensorboard"):
                given.logger.append(
                    TensorBoardLogger(self.folder, name="tensorboard", default_hp_metric=False)
                )
        if given.enable_progress_bar is None:
            given.enable_progress_bar = sys.stdout.isatty()
        return super().instantiate_trainer(**kwargs)


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
