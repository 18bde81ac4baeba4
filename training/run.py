"""`torchdeblur train`: a configuration run through `LightningCLI`, in a folder that it can resume from."""

import importlib.util
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import yaml
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.utilities import rank_zero_only

from torchdeblur import Method, io, load
from torchdeblur._utils import shipped
from torchdeblur._utils.errors import InputError
from torchdeblur.io import runs
from torchdeblur.io.locks import locked_folder

from .callbacks import Curves, KeepBest, SamplePictures
from .configuration import (
    parser_arguments,
    require_used_levels,
    require_validation,
    starting_point,
    trains_rule,
)
from .data import ImageData
from .errors import construction_errors, trainer_errors
from .folder import RunFolder
from .metrics_log import MetricsLog
from .resume import SafeCheckpoints
from .rule import RuleFit
from .rule_data import RuleData
from .self_supervised import SelfSupervised
from .tasks import SolverTask, Task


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
        with construction_errors():
            run = _Run(Path(config).stem, path, options)
        if getattr(run.datamodule, "psf", None) is None:
            # A generated shake may dwell at one end of its path, and the truth is moved with it.
            warnings.filterwarnings("ignore", "the PSF's light lies")
        # Of a run's processes, only the first writes to its folder.
        first = getattr(rank_zero_only, "rank", 0) == 0 and os.environ.get("NODE_RANK", "0") == "0"
        with locked_folder(run.output) if first else nullcontext():
            folder = RunFolder(run.output, overwrite=run.config.overwrite)
            if first:
                folder.check(run.settings, run.inputs(folder))
            # Bad data and bad modules must be found before anything of an earlier run is removed.
            run.prepare(folder)
            if first:
                folder.start(run.settings)
            _fit(run, folder.last if folder.resuming else None)
    return run.best if run.trainer.is_global_zero else None


def _fit(run: "_Run", checkpoint: Path | None) -> None:
    try:
        with trainer_errors():
            run.trainer.fit(run.model, datamodule=run.datamodule, ckpt_path=checkpoint)
    except FloatingPointError as error:
        raise InputError(f"{error}. The best module so far is in {run.best.path}") from error
    except SystemExit:
        # Lightning turns an interrupt into an exit with status 1.
        if run.trainer.interrupted:
            raise KeyboardInterrupt from None
        raise


class _Run(LightningCLI):
    """The task, the data and the trainer that a command line describes. Building them writes nothing."""

    def __init__(self, name: str, config: Path, options: Sequence[str]) -> None:
        self.name, self.options, self.source = name, options, config
        self.is_for_rule = trains_rule(config)
        super().__init__(
            Task,
            RuleData if self.is_for_rule else ImageData,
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
        self.output = Path(self.config.output)
        self.settings = yaml.safe_load(self.parser.dump(self.config))
        self.settings["overwrite"] = False
        # They have been applied, and must not override the options when this file is used as a config.
        self.settings.pop("fine_tuning", None)
        if not self.settings.get("data", {}).get("batch_size"):
            raise InputError(f"the section data of {self.source} is empty; fill it in, or leave it out")
        require_used_levels(self.options, self.settings["data"].get("noise"))
        require_validation(self.settings["trainer"])

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        given = self.config_init.trainer
        self.best = KeepBest(self.output / runs.BEST)
        callbacks: list[Any] = [
            self.best,
            SamplePictures(self.output / runs.PICTURES),
            Curves(self.output / runs.CURVES),
        ]
        if given.enable_checkpointing is not False:
            callbacks.append(ModelCheckpoint(self.output, Path(runs.LAST).stem, enable_version_counter=False))
        given.callbacks = callbacks + _as_list(given.callbacks)
        given.plugins = [SafeCheckpoints(), *_as_list(given.plugins)]
        if given.logger in (None, True):
            given.logger = [MetricsLog(self.output, name="curves")]
            if importlib.util.find_spec("tensorboard"):
                given.logger.append(
                    TensorBoardLogger(self.output, name="tensorboard", default_hp_metric=False)
                )
        if given.enable_progress_bar is None:
            given.enable_progress_bar = sys.stdout.isatty()
        return super().instantiate_trainer(**kwargs)

    def inputs(self, folder: RunFolder) -> Iterator[Path]:
        """The files that the run reads."""
        data = self.datamodule
        for config in (self.source, *map(Path, filter(None, self.config.config))):
            # A run may be started again from its own copy of the settings.
            if folder.earlier is None or not folder.config.samefile(config):
                yield config
        if self.config["from"] and not folder.resuming:
            yield Path(self.config["from"])
        for given in filter(None, (getattr(data, name, None) for name in ("folder", "blurred", "psf"))):
            yield from io.list_images(given, recursive=True) if Path(given).is_dir() else [Path(given)]

    def prepare(self, folder: RunFolder) -> None:
        """Load the starting point, and check the module and the data."""
        if self.config["from"] is not None:
            # A resumed run takes its solver's shape from its own folder, since `--from` may name another
            # network by now. The weights then come from the last state.
            own = folder.resuming and folder.best.exists() and isinstance(self.model, SolverTask)
            saved = load(folder.best) if own else None
            self.model.start_from(
                saved if isinstance(saved, Method) else starting_point(self.config["from"], self.options)
            )
        if type(self.model) in (Task, SolverTask):
            raise InputError(f"{type(self.model).__name__} is a base class; name a task such as Restoration")
        self.model.require_saveable()
        if isinstance(self.model, RuleFit) != self.is_for_rule:
            raise InputError(
                "RuleFit has data of its own; start from the config noise-rule for it, and for no other task"
            )
        if not (self.is_for_rule or self.datamodule.sharp or isinstance(self.model, SelfSupervised)):
            raise InputError("only the config self-supervised trains without sharp images")
        self.datamodule.setup("fit")


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
