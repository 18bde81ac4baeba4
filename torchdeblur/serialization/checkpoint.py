"""Saving and loading modules: safetensors, with the class, settings and format version as metadata."""

import contextlib
import hashlib
import inspect
import json
import math
import os
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from .._utils import shipped
from .._utils.checks import flag, whole_number
from .._utils.errors import InputError, InputTypeError
from .._utils.limits import MOST_ITERATIONS
from ..core import registry
from ..core.settings import Constant, keywords, settings
from ..io.atomic import atomic_output
from ..psf import Grid, Oversampled, Views
from .budget import Budget

FORMAT = 1

# The key under which each form of PSF is described.
_FORMS: dict[str, Any] = {"grid": Grid, "views": Views, "oversampled": Oversampled}
# What the docs let a caller set on a solver after it is built.
_ATTRIBUTES: dict[str, Any] = {"cap": partial(whole_number, most=MOST_ITERATIONS), "short_margins": flag}
# No size among a module's settings, such as a PSF's, may imply more elements than this.
_MOST_ELEMENTS = 2**24
_DTYPES = {name: kind for name, kind in vars(torch).items() if isinstance(kind, torch.dtype)}


class _UnknownClassError(Exception):
    pass


def pretrained() -> list[str]:
    """The names of the shipped checkpoints.

    Returns:
        The names, which `load` takes in place of a path.

    Examples:
        >>> [name for name in pretrained() if name.startswith("aalr")]
        ['aalr-learned', 'aalr-rule']
    """
    return shipped.names("checkpoint")


def save(module: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a module, with its settings and parameters, replacing any file there.

    The file appears whole or not at all.

    Args:
        module: A solver, a layer, a prior, or a module of a registered class.
        path: The file, whose name usually ends in `.safetensors`.

    Raises:
        TypeError: If the module is or holds a function, or a class that `td.register` has not been given;
            or if it could not be built again from its settings.

    References:
        [The safetensors format](https://github.com/huggingface/safetensors)

    Examples:
        >>> import tempfile, torchdeblur as td
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     td.save(td.Wiener(5, weight=0.01), f"{folder}/mine.safetensors")
        ...     print(td.load(f"{folder}/mine.safetensors").weight)
        0.01
    """
    if not isinstance(module, nn.Module):
        raise InputTypeError(f"save takes a module and then a path, got {type(module).__name__} first")
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in module.state_dict().items()}
    described = description(module)
    metadata = {"format_version": str(FORMAT), "class": described["class"]}
    metadata["settings"] = json.dumps(described["settings"])
    metadata["frozen"] = json.dumps(
        [name for name, value in module.named_parameters() if not value.requires_grad]
    )
    if changed := _changed_attributes(module, rebuilt(described)):
        metadata["attributes"] = json.dumps(changed)
    metadata["sha256"] = _digest(tensors)
    with atomic_output(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(tensors, metadata))


def load(source: str | os.PathLike[str], **changes: Any) -> Any:
    """Build the module in a file that `save` wrote, or a shipped checkpoint by name, on the CPU.

    Only this library's classes and registered ones are built. Nothing is imported or run from the file.

    Args:
        source: A path, or one of `pretrained()`.
        **changes: Settings to replace, such as `boundary="periodic"`. Those that a layer lacks go to its
            solver.

    Returns:
        The module.

    Raises:
        FileNotFoundError: If `source` is neither a file nor a shipped name.
        ValueError: If the file is damaged, is not ours, names a class that is not registered, or comes from a
            newer release.

    References:
        [The safetensors format](https://github.com/huggingface/safetensors)

    Examples:
        >>> import torchdeblur as td
        >>> solver = td.load("aalr-learned", boundary="periodic")
        >>> type(solver).__name__, solver.iterations, solver.boundary
        ('AALR', 12, 'periodic')
    """
    metadata, tensors = _read(shipped.find("checkpoint", source))
    try:
        with _as_input_errors():
            name, described = metadata["class"], json.loads(metadata["settings"])
        with Budget(tensors):
            module = _construct(name, described, changes)
        with _as_input_errors():
            _load_state(module, metadata, tensors, described, changed=bool(changes))
    except _UnknownClassError as error:
        raise InputError(
            f"{source} holds a {error.args[0]!r}, which is neither a torchdeblur class nor a registered one; "
            "in Python, give your class to td.register before loading"
        ) from None
    except InputError as error:
        fault = f"cannot be loaded with {', '.join(changes)} changed" if changes else "is damaged"
        raise InputError(f"{source} {fault}: {' '.join(str(error).split())}") from error
    return module


def description(module: nn.Module) -> dict[str, Any]:
    """A module's class and settings as JSON, if `load` could build it again from them and its state."""
    described = json.loads(json.dumps(describe(module)))
    state = {name: value.detach() for name, value in module.state_dict().items()}
    try:
        with Budget(state):
            fresh = rebuilt(described)
        with _as_input_errors():
            _match_steps(fresh, state)
            fresh.load_state_dict(state, assign=True)
    except InputError as error:
        raise InputTypeError(
            f"{type(module).__name__} cannot be saved, since its settings do not build it again: "
            + " ".join(str(error).split())
        ) from error
    return described


@contextlib.contextmanager
def _as_input_errors() -> Iterator[None]:
    """For code that fails only if a file's contents are wrong. Our own constructors stay outside it."""
    try:
        yield
    except (AttributeError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(str(error)) from error


def _load_state(
    module: nn.Module, metadata: dict[str, str], tensors: dict[str, Tensor], described: Any, *, changed: bool
) -> None:
    """Give a newly built module a file's attributes and tensors. `changed` says if settings were changed."""
    for path, values in json.loads(metadata.get("attributes", "{}")).items():
        for name, value in values.items():
            setattr(module.get_submodule(path), name, _ATTRIBUTES[name](name, value))
    # A change may add a part that the file has none of, as `family` adds a solver.
    absent = tuple(f"{key}." for key, value in described.items() if value is None and changed)
    added = {name: value for name, value in module.state_dict().items() if name.startswith(absent)}
    if not changed:
        _match_steps(module, tensors)
    module.load_state_dict(added | tensors, assign=True)
    for name in json.loads(metadata.get("frozen", "[]")):
        module.get_parameter(name).requires_grad_(False)


def _match_steps(module: nn.Module, tensors: dict[str, Tensor]) -> None:
    """Give each constant as many steps as it was saved with. A wrapper changes only its solver's count."""
    for path, part in module.named_modules():
        saved = tensors.get(f"{path}.change".lstrip("."))
        if isinstance(part, Constant) and part.change is not None and saved is not None and saved.numel():
            part.change = nn.Parameter(saved.new_zeros(len(saved), *part.change.shape[1:]))


def rebuilt(described: dict[str, Any]) -> nn.Module:
    """A new module, from its `description`."""
    # A constructor may draw its first weights, which must not move a training run's generator.
    with torch.random.fork_rng(devices=[]):
        return _build(described)


def _changed_attributes(module: nn.Module, fresh: nn.Module) -> dict[str, dict[str, Any]]:
    """By each part's path, those of `_ATTRIBUTES` that are not what its constructor sets."""
    parts, changed = dict(fresh.named_modules(remove_duplicate=False)), defaultdict[str, dict[str, Any]](dict)
    for path, part in module.named_modules(remove_duplicate=False):
        for name, checked in _ATTRIBUTES.items():
            if hasattr(parts.get(path), name) and getattr(part, name) != getattr(parts[path], name):
                changed[path][name] = checked(name, getattr(part, name))
    return changed


def untrained(module: nn.Module, **changes: Any) -> nn.Module:
    """The module that the same settings build, with the same buffers and nothing that was learned."""
    described = description(module)
    fresh = _construct(described["class"], described["settings"], changes)
    learned = dict(module.named_parameters())
    fresh.load_state_dict({k: v for k, v in module.state_dict().items() if k not in learned}, strict=False)
    return fresh


def _read(path: Path) -> tuple[dict[str, str], dict[str, Tensor]]:
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            # Copies, so that the module outlives the file's memory map.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise InputError(f"{path} is damaged or is not a safetensors file: {error}") from error
    version = metadata.get("format_version", "")
    if not version.isdecimal() or int(version) < 1:
        raise InputError(f"{path} was not written by torchdeblur.save: it has no format version")
    if int(version) > FORMAT:
        raise InputError(
            f"{path} has format version {version}, newer than this release's {FORMAT}; upgrade torchdeblur"
        )
    if metadata.get("sha256") != _digest(tensors):
        raise InputError(f"{path} is damaged: its tensors do not match their checksum")
    return metadata, tensors


def _digest(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def _construct(name: str, described: Any, changes: dict[str, Any]) -> nn.Module:
    with _as_input_errors():
        kind = registry.find(name)
        if kind is None:
            raise _UnknownClassError(name)
        for key in ("size", "psf_size", "kernel_size") if registry.is_ours(name) else ():
            sides = described.get(key) or 0
            if (math.prod(sides) if isinstance(sides, list) else sides**2) > _MOST_ELEMENTS:
                raise InputError(f"its {key} of {sides} is past the limit of {_MOST_ELEMENTS} elements")
        inner = described.get("solver") if "solver" not in changes else None
    theirs = {key: value for key, value in changes.items() if inner and key not in keywords(kind)}
    given = {key: _build(value, theirs if key == "solver" else {}) for key, value in described.items()}
    given |= {key: value for key, value in changes.items() if key not in theirs}
    with _as_input_errors():
        if not registry.is_ours(name):
            return kind(**given)
        if unknown := [key for key in given if key not in keywords(kind)]:
            raise InputError(f"{name} has no setting {', '.join(unknown)}")
        inspect.signature(kind).bind(**given)
    return kind(**given)


def describe(value: Any, ours: bool = True) -> Any:
    """A setting as JSON. Our own classes keep a tensor's values in their state, so its shape is enough."""
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [describe(item, ours) for item in value]
    if isinstance(value, dict):
        return {"items": {name: describe(item, ours) for name, item in value.items()}}
    if isinstance(value, Tensor):
        if not ours:
            return {"values": value.tolist(), "dtype": str(value.dtype).removeprefix("torch.")}
        return {"parameter" if isinstance(value, nn.Parameter) else "tensor": list(value.shape)}
    for key, form in _FORMS.items():
        if isinstance(value, form):
            arguments = {"arguments": describe(value.arguments)} if value.arguments else {}
            fine = getattr(value, "fine", None)
            inner = describe(fine) if isinstance(fine, Grid | Views) else list(value.psfs.shape)
            return {key: inner, **arguments}
    name = type(value).__name__
    if registry.find(name) is not type(value):
        advice = (
            "give the class to td.register" if isinstance(value, nn.Module) else "make it a registered module"
        )
        raise InputTypeError(f"a {name} cannot be saved; {advice}, or save a state_dict instead")
    ours = registry.is_ours(name)
    return {"class": name, "settings": {key: describe(item, ours) for key, item in settings(value).items()}}


def _build(value: Any, changes: dict[str, Any] | None = None) -> Any:
    if isinstance(value, list):
        return tuple(_build(item) for item in value)
    if not isinstance(value, dict):
        return value
    if isinstance(value.get("items"), dict):
        return {name: _build(item) for name, item in value["items"].items()}
    if "class" in value:
        return _construct(value["class"], value.get("settings"), changes or {})
    with _as_input_errors():
        if "tensor" in value:
            return torch.ones(value["tensor"])
        if "parameter" in value:
            return nn.Parameter(torch.ones(value["parameter"]))
        for key, form in _FORMS.items():
            if key in value:
                inner = _build(value[key]) if isinstance(value[key], dict) else torch.ones(value[key])
                return form(inner, *_build(value.get("arguments", [])))
        return torch.tensor(value["values"], dtype=_DTYPES[value["dtype"]])
