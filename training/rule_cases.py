"""The cases that the noise rule is trained on: all kinds of scenes and PSFs, mostly flawed."""

import math
import random
from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

import torch
from torch import Tensor
from torch.nn import functional

import torchdeblur as td
from torchdeblur import simulate
from torchdeblur._utils import srgb
from torchdeblur.psf.kernels import centre_of_mass
from torchdeblur.simulate.draws import Draws
from torchdeblur.simulate.patterns import Pattern, random_field

from .sources import ImageFile

# The flaws that are commonest in practice, or hardest to see, are drawn this many times as often as others.
_WEIGHTS = {
    "wide psf": 7,
    "needless psf": 5,
    "turned psf": 6,
    "jpeg": 3,
    "caption": 4,
    "hum": 5,
    "sharpened": 3,
    "enlarged": 2,
    "hot pixels": 2,
    "overexposed": 2,
    "clipped lights": 2,
}
# The chances of no flaw, of one, of two and of three.
_FLAW_COUNTS = (0.33, 0.52, 0.13, 0.02)
_SIDES = (24, 32, 48, 48, 64, 64, 64, 64, 80, 80, 96, 96, 128, 128, 176, 256)


class Case(NamedTuple):
    """One sample, `(*space)`.

    Attributes:
        observed: The data.
        psf: What a solver is given; for a blind one, its first guess or nothing of use.
        truth: A perfect restoration.
        valid: False at missing pixels.
        flaws: The names of its flaws.
        background: The level that a solver is told of.
    """

    observed: Tensor
    psf: Tensor
    truth: Tensor
    valid: Tensor
    flaws: tuple[str, ...]
    background: float = 0.0


class Cases:
    """Draws lists of cases that share their shapes. It uses torch's global generator too.

    Args:
        files: Sharp grey images. Generated scenes are mixed in.
        choice: The generator of the discrete choices.
    """

    def __init__(self, files: Sequence[ImageFile], choice: random.Random) -> None:
        self.files, self.choice, self.draws = files, choice, Draws(None, "cpu")

    def given(self, count: int, dims: int) -> list[Case]:
        """Signals, images or volumes with a PSF."""
        frame, kernel = self._shapes(dims)
        return [self._given(self._scene(frame, kernel), self._psf(kernel)) for _ in range(count)]

    def camera(self, count: int) -> list[Case]:
        """A camera's JPEGs with a PSF, in linear light."""
        side = self.choice.choice((48, 48, 64, 64, 80))
        kernel, cases = (self._odd(7, side / 2.5),) * 2, []
        for _ in range(count):
            psf, scene = self._psf(kernel), srgb.decode(self._picture((side, side), kernel))
            flaws = [name for name in ("overexposed", "clipped lights", "measured psf") if self._chance(0.2)]
            flaws += self._flaws() if self._chance(0.4) else []
            light, truth = simulate.flawed(scene, psf, set(flaws) - {"jpeg"}, photons=self._between(500, 3e4))
            y = srgb.decode(simulate.jpeg(srgb.encode(light.clamp(0, 1)), self.choice.randint(70, 100)))
            cases.append(Case(y, psf, truth.clamp(0, 1), y.isfinite(), (*flaws, "jpeg")))
        return cases

    def shaken(self, count: int, side: int, *, linear: bool) -> list[Case]:
        """Pictures for a blind search: shaken, defocused, partly so, or sharp."""
        cases = []
        for _ in range(count):
            size = self._odd(7, side / 5)
            psf = simulate.random_psfs(1, size, ("shake", "shake", "shake", "motion", "disk", "gaussian"))
            shift = (-centre_of_mass(psf[0])[0]).round().long().tolist()
            psf = functional.pad(psf[0, 0], (size // 2,) * 4).roll(shift, (0, 1))
            scene = self._picture((side, side), psf.shape, patterns=0.08)
            flaws = self.choice.choices([["needless psf"], ["uneven blur"], []], (0.3, 0.14, 0.56))[0]
            flaws += [name for name in ("overexposed", "clipped lights", "sharpened") if self._chance(0.08)]
            if linear or self._chance(0.3):
                light, truth = simulate.flawed(
                    srgb.decode(scene), psf, flaws, photons=self._between(1e3, 3e4)
                )
                y = simulate.jpeg(srgb.encode(light.clamp(0, 1)), self.choice.randint(75, 98))
                y, truth = (
                    (srgb.decode(y), truth.clamp(0, 1)) if linear else (y, srgb.encode(truth.clamp(0, 1)))
                )
                flaws.append("jpeg")
            else:
                y, truth = simulate.flawed(scene, psf, flaws, sigma=self._between(0.001, 0.015))
                y = self._rounded(y, 0.5)
            cases.append(Case(y, psf, truth, y.isfinite(), tuple(flaws)))
        return cases

    def scattered(self, count: int) -> list[Case]:
        """Pictures for QML: under a blur with a sharp peak, under one that it cannot undo, or sharp."""
        side, cases = self.choice.choice((64, 96, 96, 128, 128, 160)), []
        for _ in range(count):
            width = self.choice.random()
            psf = self.choice.choice(
                [
                    *[td.psf.lorentzian(0.15 + 1.1 * width, 31)] * 3,
                    *[td.psf.gaussian(0.35 + 1.2 * width**2, 31)] * 2,
                    td.psf.moffat(0.8 + 2 * width, 2.5, 31),
                    functional.pad(self._psf((11, 11)), (10,) * 4),
                ]
            )
            flaws = ["needless psf"] * self._chance(0.22) + ["jpeg"] * self._chance(0.1)
            sigma = self._between(0.001, 0.03) * self._chance(0.35)
            scene = self._picture((side, side), psf.shape, patterns=0.12)
            y, truth = simulate.flawed(scene, psf, flaws, sigma=sigma)
            y = self._rounded(y, 0.7)
            cases.append(Case(y, psf, truth, y.isfinite(), tuple(flaws)))
        return cases

    def _chance(self, probability: float) -> bool:
        return self.choice.random() < probability

    def _between(self, low: float, high: float) -> float:
        return low * (high / low) ** self.choice.random()

    def _odd(self, low: float, high: float) -> int:
        return int(self._between(low, max(low, high))) | 1

    def _rounded(self, y: Tensor, probability: float) -> Tensor:
        return (255 * y).round() / 255 if self._chance(probability) else y

    def _flaws(self) -> list[str]:
        count, names = self.choice.choices(range(len(_FLAW_COUNTS)), _FLAW_COUNTS)[0], list(simulate.FLAWS)
        return sorted(set(self.choice.choices(names, [_WEIGHTS.get(name, 1) for name in names], k=count)))

    def _shapes(self, dims: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        if dims == 1:
            length = int(self._between(40, 4000))
            return (length,), (self._odd(7, min(length / 2, 121)),)
        if dims == 2:
            side = self.choice.choice(_SIDES)
            frame = (side, self.choice.choice((side, side, side * 3 // 4, min(side * 5 // 4, 256))))
            return frame, (
                self._odd(max(7, side / 12), min(side * 0.9 if self._chance(0.15) else side / 2.5, 71)),
            ) * 2
        depth, side = self.choice.choice((5, 8, 10, 12, 12, 16, 20)), self.choice.choice((20, 24, 24, 28, 32))
        across = self._odd(7, side * 0.6)
        return (depth, side, side), (self._odd(5, depth * 1.3), across, across)

    def _psf(self, kernel: Sequence[int]) -> Tensor:
        size, dims, kind = kernel[-1], len(kernel), self.choice.random()
        if dims == 3 and kind < 0.5:
            voxel = (self._between(0.15, 0.5), *(self._between(0.05, 0.15),) * 2)
            return td.psf.widefield(self.choice.uniform(0.9, 1.4), 0.52, 1.515, voxel, tuple(kernel))
        if dims == 3:
            widths = [length * self._between(1 / 12, 1 / 6) for length in kernel[:2]]
            return td.psf.gaussian(torch.tensor([*widths, widths[1]]), tuple(kernel), spatial_dims=3)
        places = torch.arange(size) - size // 2
        if kind < 0.05:
            line = (places.abs() <= self.choice.randint(1, max(1, size // 4))).float()
            psf = line if dims == 1 else line[:, None] * line
        elif kind < 0.2 and dims == 1:  # A detector's one-sided tail.
            psf = (-places.relu() / (size * self._between(0.03, 0.12))).exp() * torch.sigmoid(2.0 * places)
        elif kind < 0.08 and dims == 2:  # A lensless camera's caustic, or speckle.
            psf = random_field(self.draws, (1, size, size), self._between(4, 20))[0].relu() ** 4
        elif kind < 0.14 and dims == 2:
            radius = (
                places[:, None].float().hypot(places.float()).clamp_min(1e-3) * self._between(15, 30) / size
            )
            psf = (torch.special.bessel_j1(radius) / radius).square()
        else:
            families: Any = ["gaussian"] * 4 + ["disk", "disk", "moffat", "moffat", "lorentzian"]
            families += ["shake"] * 4 + ["motion"] if dims == 2 else ["gaussian"]
            psf = simulate.random_psfs(1, size, [self.choice.choice(families)], spatial_dims=dims)[0, 0]
        return psf / psf.sum()

    def _picture(self, frame: Sequence[int], kernel: Sequence[int], patterns: float = 0.05) -> Tensor:
        """A crop of a file if one is large enough, or else a generated scene."""
        shape = [length + size - 1 for length, size in zip(frame, kernel, strict=True)]
        if self._chance(patterns):
            return self._pattern(shape)
        for _ in range(0 if self._chance(0.12) else 20):
            image = self.choice.choice(self.choice.choice(self.files).load().values)[0, 0]
            if min(image.shape) >= max(shape):
                crop = simulate.random_crops([image], shape, zoom=0.5, turn=True)[0]
                if crop.std() > 0.02:
                    return crop.clamp(0, 1)
        kind: Any = self.choice.choice(("shapes", "text"))
        return simulate.random_scenes(1, max(shape), kind)[0, :, : shape[0], : shape[1]].mean(0)

    def _pattern(self, shape: Sequence[int]) -> Tensor:
        kinds: Any = (
            *get_args(Pattern),
            "points",
            "points",
            *("blobs", "filaments", "points") * (len(shape) == 3),
        )
        scene = simulate.random_patterns(1, shape, self.choice.choice(kinds))[0, 0]
        if self._chance(0.2):
            scene = scene.maximum(self._pattern(shape) * self.choice.random())
        floor = self._between(0.003, 0.3) * self._chance(0.65)
        return floor + (self.choice.uniform(0.7, 1) - floor) * scene

    def _scene(self, frame: Sequence[int], kernel: Sequence[int]) -> Tensor:
        if len(frame) == 2:
            return self._picture(frame, kernel, patterns=0.42)
        shape = [length + size - 1 for length, size in zip(frame, kernel, strict=True)]
        if len(frame) == 1 and self._chance(0.25):  # A line across a picture, stretched.
            line = self._picture((8, min(shape[0], 170)), (1, 1))[None, :1]
            return functional.interpolate(line, shape, mode="linear")[0, 0]
        scene = self._pattern(shape)
        return 1 - scene if len(frame) == 1 and self._chance(0.2) else scene

    def _given(self, scene: Tensor, psf: Tensor) -> Case:
        flaws = self._flaws()
        # The noise follows the contrast that the blur leaves, which for points is far below the scene's.
        contrast = float(simulate.blur(scene, psf, spatial_dims=scene.ndim).std()) + 1e-4
        noise = contrast * self._between(*self.choice.choices([(0.012, 0.3), (0.001, 1.5)], (0.65, 0.35))[0])
        if self._chance(0.4):
            photons = float(scene.mean() + 1e-4) / noise**2
            read = noise * self.choice.random() * self._chance(0.3)
            y, truth = simulate.flawed(scene, psf, flaws, photons=photons, sigma=read)
        else:
            y, truth = simulate.flawed(scene, psf, flaws, sigma=noise * self._chance(0.96))
        y = self._rounded(y, 0.3 * (contrast > 0.02))
        valid = torch.ones_like(y, dtype=torch.bool)
        if self._chance(0.08):
            holes = random_field(self.draws, (1, *y.shape), self._between(0.5, 80))[0]
            valid = holes < self.choice.uniform(0.5, 2.8)
        if self._chance(0.1):  # Signed data, or a sky that was subtracted.
            zero = y.median() if self._chance(0.5) else y.mean()
            return Case(y - zero, psf, truth - zero, valid, tuple(flaws))
        level = float(truth.flatten().quantile(0.02).relu()) * self._chance(0.12)
        if not (math.isfinite(level) and y.isfinite().all() and y[valid].std() > 1e-5):
            return self._given(self._pattern(scene.shape), psf)
        return Case(y, psf, truth - level, valid, tuple(flaws), level)
