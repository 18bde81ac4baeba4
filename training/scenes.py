"""The sharp side of a batch: crops of the files, varied and mixed with generated scenes, on a device."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdeblur import simulate
from torchdeblur._utils.devices import free_memory
from torchdeblur.simulate.draws import Draws
from torchdeblur.simulate.scenes import SceneKind

from .sources import ImageFile, Pixels

# The fraction of an accelerator's free memory that may hold files.
_RESIDENT_FRACTION = 0.25
# A crop's odds grow as this power of its mean gradient, which counts only between these bounds.
_DETAIL_POWER, _DETAIL_RANGE = 0.7, (1e-4, 0.04)
_GENERATED_ODDS: dict[SceneKind, float] = {"shapes": 10.0, "text": 3.0, "lights": 2.0}


class Cropping(NamedTuple):
    """How crops are chosen and varied. `ImageData` describes each setting."""

    shape: tuple[int, ...]
    channels: int
    turn: bool
    zoom: float
    favour_detail: bool
    jitter: bool
    generated_fraction: float


class Scenes:
    """Draws sharp crops with torch's global generators. `keep` leaves files on an accelerator."""

    def __init__(
        self, files: Sequence[ImageFile], cropping: Cropping, device: torch.device, *, keep: bool
    ) -> None:
        self.files, self.cropping, self.device = files, cropping, device
        self._resident: dict[int, Pixels] = {}
        self._room = _RESIDENT_FRACTION * (free_memory(device) or 0) if keep else 0
        areas = [file.load().values[:, 0, 0].numel() if cropping.favour_detail else 1 for file in files]
        self._odds = torch.tensor(areas, dtype=torch.float64)
        own = [file.psf for file in files if file.psf is not None]
        self.psfs = torch.stack(own).to(device) if own else None

    def draw(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Crops `(count, versions, C, *space)`, and the grey level and the index of each one's file."""
        draws, favour = Draws(None, self.device), self.cropping.favour_detail
        crops, steps, owners = self._crops(2 * count if favour else count)
        if favour:
            detail = crops[:, 0].diff().abs().flatten(1).mean(1).clamp(*_DETAIL_RANGE)
            chosen = torch.multinomial(detail**_DETAIL_POWER, count, replacement=True)
            crops, steps, owners = crops[chosen], steps[chosen], owners[chosen]
        if self.cropping.generated_fraction:
            self._generate(draws, crops[:, 0])
        if self.cropping.jitter:
            crops = _jittered(draws, crops[:, 0])[:, None]
        return crops, steps, owners

    def _crops(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        cropping, shape = self.cropping, self.cropping.shape
        owners = torch.multinomial(self._odds, count, True)
        files = [self._load(index) for index in owners.tolist()]
        places = torch.rand(count, dtype=torch.float64).tolist()
        images = [
            file.values[int(place * len(file.values))].expand(-1, cropping.channels, *[-1] * len(shape))
            for file, place in zip(files, places, strict=True)
        ]
        crops = simulate.random_crops(
            images, shape, zoom=cropping.zoom, turn=cropping.turn, device=self.device
        )
        return crops, torch.tensor([file.step for file in files]).to(self.device), owners.to(self.device)

    def _load(self, index: int) -> Pixels:
        if index in self._resident:
            return self._resident[index]
        pixels = self.files[index].load()
        if pixels.values.nbytes <= self._room:
            self._room -= pixels.values.nbytes
            pixels = self._resident[index] = pixels._replace(values=pixels.values.to(self.device))
        return pixels

    def _generate(self, draws: Draws, crops: Tensor) -> None:
        """Replace some of the crops in place. Lights are set in the crop that they replace, darkened."""
        shape, replaced = self.cropping.shape, torch.rand(len(crops)) < self.cropping.generated_fraction
        kinds = torch.multinomial(torch.tensor([*_GENERATED_ODDS.values()]), len(crops), replacement=True)
        for index, kind in enumerate(_GENERATED_ODDS):
            rows = (replaced & (kinds == index)).nonzero()[:, 0].to(self.device)
            if not len(rows):
                continue
            made = simulate.random_scenes(len(rows), shape[0], kind, device=self.device)[:, : crops.shape[1]]
            made = simulate.random_crops(made.unbind(), shape, turn=self.cropping.turn)
            if kind == "lights":
                made = (made + crops[rows] * draws.log_uniform(0.05, 0.5, len(rows), 1, 1, 1)).clamp_max(1)
            crops[rows] = made


def greyed(crops: Tensor) -> Tensor:
    """One channel from three, in a random mix for each crop."""
    weights = Draws(None, crops.device).uniform(0.2, 1.2, *crops.shape[:2], *[1] * (crops.ndim - 2))
    return (crops * weights / weights.sum(1, keepdim=True)).sum(1, keepdim=True)


def _jittered(draws: Draws, crops: Tensor) -> Tensor:
    """Some crops with another order of channels, saturation or gamma; a few with a channel of another."""
    each = (len(crops), *[1] * (crops.ndim - 1))
    crops = torch.where(draws.chance(0.01, *crops.shape[:2], *each[2:]), crops.roll(1, 0), crops)
    order = draws.uniform(0, 1, *crops.shape[:2], *each[2:]).argsort(1).expand_as(crops)
    crops = torch.where(draws.chance(0.2, *each), crops.gather(1, order), crops)
    saturation = draws.log_uniform(0.6, 1.8, *each) ** draws.chance(0.4, *each)
    gamma = draws.log_uniform(0.75, 1.35, *each) ** draws.chance(0.5, *each)
    return crops.mean(1, keepdim=True).lerp(crops, saturation).clamp(0, 1) ** gamma
