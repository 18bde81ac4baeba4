"""From a config file and the command line to the parser's arguments, and to a starting point."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from torch import nn

import torchdeblur as td
from torchdeblur._utils.errors import InputError
from torchdeblur.core.settings import keywords
from torchdeblur.io.encoding import decode
from torchdeblur.serialization.checkpoint import untrained

# The option that sets the level of each kind of noise.
_LEVELS = {"--data.sigma": "gaussian", "--data.photons": "poisson"}


def read_config(config: Path) -> tuple[str, dict[str, Any]]:
    """A config file's text, and its settings."""
    try:
        text = decode(config.read_bytes())
        described = None if text is None else yaml.safe_load(text)
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{config} is not valid YAML: {error}") from error
    if text is not None and described is None:
        raise InputError(f"{config} is empty; torchdeblur train NAME --print_config gives one to start from")
    if text is None or not isinstance(described, dict):
        raise InputError(f"{config} is not a YAML file of settings")
    return text, described


def trains_rule(config: Path) -> bool:
    """Whether a config's task is `RuleFit`, which has data of its own kind."""
    model = read_config(config)[1].get("model")
    return str(model.get("class_path") if isinstance(model, dict) else model).rpartition(".")[2] == "RuleFit"


def parser_arguments(config: Path, options: Sequence[str]) -> list[str]:
    """The config, its section `fine_tuning` if there is a `--from`, and then the options."""
    text, described = read_config(config)
    # The parser reads only plain UTF-8 from a path.
    arguments = ["--config", str(config) if text.encode() == config.read_bytes() else text]
    if "--from" in _names(options) and described.get("fine_tuning"):
        arguments += ["--config", yaml.safe_dump(described["fine_tuning"])]
    return [*arguments, *map(_folder_option, options)]


def require_used_levels(options: Sequence[str], noise: str) -> None:
    """Refuse a level for a kind of noise that the run does not add."""
    for option, kind in _LEVELS.items():
        if option in _names(options) and noise != kind:
            raise InputError(
                f"{option} is for {kind} noise, and this run's is {noise}; add --data.noise {kind}"
            )


def require_validation(trainer: dict[str, Any]) -> None:
    """Refuse the counts of zero that Lightning accepts, but under which no validation chooses a module."""
    for name in ("limit_val_batches", "check_val_every_n_epoch", "accumulate_grad_batches"):
        if trainer.get(name, 1) <= 0:
            raise InputError(f"--trainer.{name} must be above 0, got {trainer[name]}")


def starting_point(source: str, options: Sequence[str]) -> nn.Module:
    """The module of `--from` with all its parameters free, and with the solver's options applied."""
    changes: dict[str, Any] = {}
    for index, option in enumerate(options):
        name, equals, value = option.replace("init_args.", "").partition("=")
        if name.startswith("--model.solver"):
            setting = name.removeprefix("--model.solver").removeprefix(".")
            if not setting.isidentifier():
                raise InputError(f"{name} cannot be given beside --from, which supplies the solver")
            changes[setting] = _setting(name, value if equals else options[index + 1])
    module = td.load(source, **changes)
    if not list(module.parameters()) and "learnable" in keywords(type(module)):
        module = untrained(module, learnable=True)
    # Weights may be stored in half precision, which is too coarse for an optimiser's steps.
    return module.float().requires_grad_(True)


def same_settings(earlier: Any, now: Any) -> bool:
    """Whether a run's settings still hold. One that its folder does not record may have any value."""
    if not (isinstance(earlier, dict) and isinstance(now, dict)):
        return bool(earlier == now)
    # The precision follows the hardware, on which a run does not depend.
    return all(same_settings(value, now.get(key)) for key, value in earlier.items() if key != "bfloat16")


def _setting(name: str, text: str) -> Any:
    try:
        return yaml.safe_load(text)
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{text!r} is not a valid YAML value for {name}") from error


def _names(options: Sequence[str]) -> set[str]:
    return {option.partition("=")[0] for option in options}


def _folder_option(option: str) -> str:
    """To Lightning, `--data` names a configuration file; to us, the folder of images."""
    name, equals, value = option.partition("=")
    return f"--data.folder{equals}{value}" if name == "--data" else option
