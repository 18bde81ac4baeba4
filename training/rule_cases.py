"""The cases that the noise rule is trained on: all kinds of scenes and PSFs, mostly flawed."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

import torchdeblur as td
from torchdeblur import simulate
from torchdeblur._utils import srgb
from torchdeblur.psf.kernels import centre_of_mass
from torchdeblur.simulate.flaws import level_at
from torchdeblur.simulate.patterns import random_field

from .rule_scenes import Stock

# The flaws that are commonest in practice, or hardest to see, are drawn this many times as often as others.
_WEIGHTS = {
    "wide psf": 7,
    "needless psf": 7,
    "turned psf": 24,
    "hum": 6,
    "caption": 4,
    "sharpened": 4,
    "jpeg": 3,
    "enlarged": 3,
    "coloured noise": 3,
} | dict.fromkeys(("hot pixels", "overexposed", "clipped lights", "median", "banding", "gamma"), 2)
# A PSF can only be turned wrongly if a turn moves this much of its light.
_ASYMMETRY = 0.2
# The chances of no flaw, of one, of two and of three.
_FLAW_COUNTS = (0.3, 0.55, 0.13, 0.02)
# Larger cases than this are as rare as they are slow.
_USUAL_PIXELS = 100**2
_SIDES = (24, 32, 48, 48, 64, 64, 64, 64, 80, 80, 96, 96, 112, 128, 176, 256)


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

    def decoded(self) -> "Case":
        """A picture as it is in linear light. It has the flaw `"gamma"` there if it has not here."""
        flaws = tuple(sorted(set(self.flaws) ^ {"gamma"}))
        return self._replace(observed=srgb.decode(self.observed), truth=srgb.decode(self.truth), flaws=flaws)


class Cases(Stock):
    """Draws lists of cases that share their shapes.

    Scenes and PSFs are made many at a time. Each case then has flaws of its own, round its own exposure.
    """

    def given(self, count: int, dims: int) -> list[Case]:
        """Signals, images or volumes with a PSF; fewer than `count` if they are large."""
        frame, kernel = self._shapes(dims)
        count = _affordable(count, frame)
        pairs = zip(self._scenes(count, frame, kernel), self._psfs(count, kernel), strict=True)
        return [self._given(scene, psf, self._flaws(psf)) for scene, psf in pairs]

    def star_fields(self, count: int) -> list[Case]:
        """Up to `count` fields of stars or beads, under a PSF that is small beside them."""
        side, size = self.choice.choice((64, 96, 96, 128, 128, 192, 256, 384)), self._odd(9, 31)
        count = _affordable(count, (side, side))
        pairs = zip(self._stars(count, (side + size - 1,) * 2), self._telescopes(count, size), strict=True)
        # A mosaic has been resampled, which colours its noise.
        usual = {"measured psf": 0.4, "coloured noise": 0.25}
        return [
            self._given(scene, psf, self._some(usual) if self._chance(0.4) else self._flaws(psf))
            for scene, psf in pairs
        ]

    def stacks(self, count: int) -> list[Case]:
        """Specimens that lie within a microscope's stack, under a PSF of about the stack's size."""
        depth, side = self.choice.choice((10, 12, 16, 20, 24)), self.choice.choice((20, 24, 28, 32))
        frame, kernel = (depth, side, side), (depth - 1, side - 1, side - 1)
        scenes = self._confined(self._scenes(count, frame, kernel), frame)
        psfs = [self._microscope(kernel, widefield=0.8).to(scenes) for _ in scenes]
        usual = {"measured psf": 0.4}
        return [
            self._given(scene, psf, self._some(usual) if self._chance(0.4) else self._flaws(psf))
            for scene, psf in zip(scenes, psfs, strict=True)
        ]

    def patterned(self, count: int, dims: int) -> list[Case]:
        """Small pictures or volumes whose noise has a pattern, which a strong prior takes for the scene's."""
        side, size = self.choice.choice((48, 48, 64, 64, 96)), self._odd(7, 23)
        frame, kernel = ((side, side), (size, size)) if dims == 2 else self._shapes(dims)
        scenes = (
            self._pictures(count, frame, kernel, 0.2) if dims == 2 else self._scenes(count, frame, kernel)
        )
        names = (
            "banding",
            "banding",
            "hum",
            "hum",
            "flicker",
            *["coloured noise"] * (1 if dims == 2 else 10),
        )
        pairs = zip(scenes, self._psfs(count, kernel), strict=True)
        return [self._given(*pair, [self.choice.choice(names)]) for pair in pairs]

    def textured(self, count: int) -> list[Case]:
        """Pictures whose own stripes pass through a mild blur, and look like hum or coloured noise."""
        side, kernel = self.choice.choice((64, 96, 128, 128, 176, 256)), (self._odd(7, 15),) * 2
        count = _affordable(count, (side, side))
        scenes = self._woven(self._pictures(count, (side, side), kernel, 0))
        pairs = zip(scenes, self._psfs(count, kernel), strict=True)
        return [
            self._given(scene, psf, self._flaws(psf) if self._chance(0.3) else []) for scene, psf in pairs
        ]

    def photographs(self, count: int) -> list[Case]:
        """JPEGs with a PSF, most of them a camera's."""
        side = self.choice.choice((48, 64, 64, 80, 96))
        kernel, cases = (self._odd(7, side / 2.5),) * 2, []
        pictures = self._pictures(count, (side, side), kernel)
        for scene, psf in zip(pictures, self._psfs(count, kernel), strict=True):
            flaws = self._some(dict.fromkeys(("overexposed", "clipped lights", "measured psf"), 0.15))
            flaws += self._flaws(psf) if self._chance(0.3) else []
            cases.append(self._exposed(scene, psf, flaws, by_camera=self._chance(0.6)))
        return self._compressed(cases, 70)

    def shaken(self, count: int, side: int, *, cameras: float) -> list[Case]:
        """Pictures for a blind search: shaken, defocused, partly so, or sharp. A share are a camera's."""
        sizes, shot, others = [self._odd(7, side / 5) for _ in range(count)], [], []
        families: Any = ("shake", "shake", "shake", "motion", "disk", "gaussian")
        psfs = simulate.random_psfs(count, sizes, families, device=self.draws.device)[:, 0]
        shifts = (-centre_of_mass(psfs)).round().long().tolist()
        psfs = functional.pad(psfs, (max(sizes) // 2,) * 4)
        scenes = self._pictures(count, (side, side), psfs.shape[1:], patterns=0.08)
        for scene, psf, shift in zip(scenes, psfs, shifts, strict=True):
            flaws = self.choice.choices([["needless psf"], ["uneven blur"], []], (0.3, 0.14, 0.56))[0]
            flaws += self._some({"overexposed": 0.2, "clipped lights": 0.12, "sharpened": 0.08})
            by_camera = self._chance(cameras)
            case = self._exposed(scene, psf.roll(shift, (0, 1)), flaws, by_camera=by_camera)
            if by_camera or self._chance(0.3):
                shot.append(case)
            else:
                others.append(case._replace(observed=self._rounded(case.observed, 0.5)))
        return others + self._compressed(shot, 75)

    def scattered(self, count: int) -> list[Case]:
        """Pictures for QML: under a blur with a sharp peak, under one that it cannot undo, or sharp."""
        side, cases = self.choice.choice((64, 96, 96, 128, 128, 160)), []
        scenes = self._pictures(count, (side, side), (31, 31), patterns=0.12)
        for scene, other in zip(scenes, functional.pad(self._psfs(count, (11, 11)), (10,) * 4), strict=True):
            width = self.choice.random()
            psf = self.choice.choice(
                [
                    *[td.psf.lorentzian(0.15 + 1.1 * width, 31)] * 3,
                    *[td.psf.gaussian(0.35 + 1.2 * width**2, 31)] * 2,
                    td.psf.moffat(0.8 + 2 * width, 2.5, 31),
                    other,
                ]
            ).to(scene)
            flaws = self._some({"needless psf": 0.22, "jpeg": 0.1})
            sigma = self._between(0.001, 0.03) * self._chance(0.35)
            y, truth = simulate.flawed(scene, psf, flaws, sigma=sigma)
            y = self._rounded(y, 0.7)
            cases.append(Case(y, psf, truth, y.isfinite(), tuple(flaws)))
        return cases

    def _exposed(self, scene: Tensor, psf: Tensor, flaws: list[str], *, by_camera: bool) -> Case:
        """An sRGB picture that a camera blurred in linear light, or an editor as it was stored."""
        flaws = sorted(set(flaws) - {"jpeg", "gamma"})
        if by_camera:
            light = simulate.flawed(srgb.decode(scene), psf, flaws, photons=self._between(700, 3e4))
            y, truth = srgb.encode(torch.stack(light).clamp(0, 1))
        else:
            y, truth = simulate.flawed(scene, psf, flaws, sigma=self._between(0.001, 0.015))
        return Case(y, psf, truth.clamp(0, 1), y.isfinite(), (*flaws, *["gamma"] * by_camera))

    def _compressed(self, cases: list[Case], lowest: int) -> list[Case]:
        if not cases:
            return cases
        pictures = torch.stack([case.observed for case in cases])[:, None].clamp(0, 1)
        pictures = simulate.jpeg(pictures, lowest + self.draws.integers(100 - lowest, len(cases)))
        return [
            case._replace(observed=y, flaws=(*case.flaws, "jpeg"))
            for case, (y,) in zip(cases, pictures, strict=True)
        ]

    def _rounded(self, y: Tensor, probability: float) -> Tensor:
        return (255 * y).round() / 255 if self._chance(probability) else y

    def _some(self, chances: dict[str, float]) -> list[str]:
        return [name for name, chance in chances.items() if self._chance(chance)]

    def _flaws(self, psf: Tensor) -> list[str]:
        count, names = self.choice.choices(range(len(_FLAW_COUNTS)), _FLAW_COUNTS)[0], list(simulate.FLAWS)
        turned = [psf.flip(tuple(range(psf.ndim))), *([psf.mT] if psf.ndim == 2 else [])]
        if max((psf - other).abs().sum() for other in turned) < 2 * _ASYMMETRY:
            names.remove("turned psf")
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

    def _given(self, scene: Tensor, psf: Tensor, flaws: list[str]) -> Case:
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
        level = float(level_at(truth, 0.02).relu()) * self._chance(0.12)
        if not (math.isfinite(level) and y.isfinite().all() and y[valid].std() > 1e-5):
            return self._given(self._patterns(1, scene.shape)[0], psf, self._flaws(psf))
        return Case(y, psf, truth - level, valid, tuple(flaws), level)


def _affordable(count: int, frame: Sequence[int]) -> int:
    return min(count, math.ceil(count * _USUAL_PIXELS / math.prod(frame)))
