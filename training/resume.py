"""Lightning's own checkpoints as safetensors, so that resuming a run unpickles nothing."""

import json
import zipfile
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from pytorch_lightning.plugins.io import CheckpointIO
from torch import Tensor

from torchdeblur import io
from torchdeblur._utils.errors import InputError


class SafeCheckpoints(CheckpointIO):
    """Tensors in the body of a safetensors file, and the structure round them as JSON in its header."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        tensors: dict[str, Tensor] = {}

        def encode(value: Any) -> Any:
            if isinstance(value, Tensor):
                tensors[str(len(tensors))] = value.detach().cpu().contiguous().clone()
                return {"tensor": str(len(tensors) - 1)}
            if isinstance(value, dict):
                return {"items": [[key, encode(item)] for key, item in value.items()]}
            if isinstance(value, tuple):
                return {"tuple": [encode(item) for item in value]}
            return [encode(item) for item in value] if isinstance(value, list) else value

        # The configuration file holds the settings, and they may be objects that JSON cannot.
        structure = encode({key: value for key, value in checkpoint.items() if "hyper_parameters" not in key})
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with io.atomic_output(path) as temporary:
            temporary.write_bytes(
                safetensors.torch.save(tensors, {"run": json.dumps(structure, default=str)})
            )

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> Any:
        try:
            with safetensors.safe_open(path, "pt") as file:

                def decode(value: Any) -> Any:
                    if not isinstance(value, dict):
                        return [decode(item) for item in value] if isinstance(value, list) else value
                    if "tensor" in value:
                        return file.get_tensor(value["tensor"]).clone()
                    if "tuple" in value:
                        return tuple(decode(value["tuple"]))
                    return {key: decode(item) for key, item in value["items"]}

                return decode(json.loads(file.metadata()["run"]))
        except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged; use --overwrite to start the run again") from error

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def read_checkpoint(path: Any) -> dict[str, Any]:
    """A checkpoint of ours, or Lightning's own, of which only tensors and plain values are read."""
    if zipfile.is_zipfile(path):
        return torch.load(path, "cpu", weights_only=True)
    return SafeCheckpoints().load_checkpoint(path)
