"""Sharp grey scenes and PSFs of every kind, for the cases that the learned rules are trained on."""

import math
import random
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, get_args

import torch
from torch import Tensor
from torch.nn import functional

import torchdeblur as td
from torchdeblur import simulate
from torchdeblur.noise.spectrum import frequencies
from torchdeblur.operators.fourier import filtered
from torchdeblur.simulate.draws import Draws
from torchdeblur.simulate.patterns import Pattern, random_field, unit_range

from .sources import ImageFile

# A crop with a lower standard deviation is blank.
_LEAST_CONTRAST = 0.02


class Stock:
    """Makes batches `(count, *shape)` on a device. It uses torch's global generators too.

    Args:
        files: Sharp grey images. Generated scenes are mixed in.
        choice: The generator of the discrete choices.
        device: Where the batches are made.
    """

    def __init__(self, files: Sequence[ImageFile], choice: random.Random, device: Any = "cpu") -> None:
        self.files, self.choice, self.draws = files, choice, Draws(None, device)

    def _chance(self, probability: float) -> bool:
        return self.choice.random() < probability

    def _between(self, low: float, high: float) -> float:
        return low * (high / low) ** self.choice.random()

    def _odd(self, low: float, high: float) -> int:
        return int(self._between(low, max(low, high))) | 1

    def _mixed(self, count: int, *makers: tuple[float, Callable[[int], Tensor]]) -> Tensor:
        """A batch in random order, with one call to each maker that is drawn by its weight."""
        drawn = Counter(self.choice.choices(range(len(makers)), [weight for weight, _ in makers], k=count))
        made = torch.cat([makers[index][1](share) for index, share in drawn.items()])
        return made[self.choice.sample(range(count), count)]

    def _psfs(self, count: int, kernel: Sequence[int]) -> Tensor:
        size, dims, draws = kernel[-1], len(kernel), self.draws
        places = torch.arange(size, device=draws.device) - size // 2

        def models(count: int) -> Tensor:
            families: Any = ["gaussian"] * 4 + ["disk", "disk", "moffat", "moffat", "lorentzian"]
            families += ["shake"] * 4 + ["motion"] if dims == 2 else ["gaussian"]
            return simulate.random_psfs(count, size, families, spatial_dims=dims, device=draws.device)[:, 0]

        def boxes(count: int) -> Tensor:
            lines = (places.abs() <= 1 + draws.integers(max(1, size // 4), count, 1)).float()
            return lines if dims == 1 else lines[:, :, None] * lines[:, None]

        def tails(count: int) -> Tensor:  # A detector's, to one side.
            lengths = size * draws.log_uniform(0.03, 0.12, count, 1)
            return (-places.relu() / lengths).exp() * torch.sigmoid(2.0 * places)

        def caustics(count: int) -> Tensor:  # A lensless camera's, or speckle.
            return random_field(draws, (count, size, size), draws.log_uniform(4, 20, count, 1, 1)).relu() ** 4

        def airy_disks(count: int) -> Tensor:
            radius = places[:, None].float().hypot(places.float()).clamp_min(1e-3)
            radius = radius * draws.log_uniform(15, 30, count, 1, 1) / size
            return (torch.special.bessel_j1(radius) / radius).square()

        if dims == 3:
            return torch.stack([self._microscope(kernel) for _ in range(count)]).to(draws.device)
        others = [(0.15, tails)] if dims == 1 else [(0.03, caustics), (0.06, airy_disks)]
        psfs = self._mixed(count, (0.85, models), (0.05, boxes), *others)
        return psfs / psfs.sum(tuple(range(1, psfs.ndim)), keepdim=True)

    def _telescopes(self, count: int, size: int) -> Tensor:
        draws, families = self.draws, ("gaussian", "gaussian", "moffat", "moffat", "moffat", "disk")

        def models(count: int) -> Tensor:
            return simulate.random_psfs(count, size, families, device=draws.device)[:, 0]  # type: ignore[arg-type]

        def undersampled(count: int) -> Tensor:  # A space telescope's: a core of a pixel or two, and wings.
            core = td.psf.gaussian(draws.uniform(0.45, 1.1, count, 1), (size, size), spatial_dims=2)
            wings = td.psf.lorentzian(draws.uniform(0.6, 2, count, 1), (size, size), spatial_dims=2) ** 1.5
            return core.lerp(wings / wings.sum((1, 2), keepdim=True), draws.uniform(0.1, 0.5, count, 1, 1))

        return self._mixed(count, (0.6, models), (0.4, undersampled))

    def _microscope(self, kernel: Sequence[int], widefield: float = 0.5) -> Tensor:
        if self._chance(widefield):
            return self._widefield(kernel, (0.15, 0.5), (0.05, 0.15))
        widths = [length * self._between(1 / 12, 1 / 6) for length in kernel[:2]]
        return td.psf.gaussian(torch.tensor([*widths, widths[1]]), tuple(kernel), spatial_dims=3)

    def _widefield(
        self, kernel: Sequence[int], step: tuple[float, float], pixel: tuple[float, float]
    ) -> Tensor:
        """An oil objective's PSF, with the step between planes and the pixel in these ranges of µm."""
        voxel = (self._between(*step), *(self._between(*pixel),) * 2)
        return td.psf.widefield(self.choice.uniform(0.9, 1.45), 0.52, 1.515, voxel, tuple(kernel))

    def _pictures(
        self, count: int, frame: Sequence[int], kernel: Sequence[int], patterns: float = 0.05
    ) -> Tensor:
        """Crops of the files, drawings and patterns, large enough to leave `frame` after a blur."""
        shape = [length + size - 1 for length, size in zip(frame, kernel, strict=True)]
        return self._mixed(
            count,
            (patterns, partial(self._patterns, shape=shape)),
            (0.12 * (1 - patterns), partial(self._drawings, shape=shape)),
            (0.88 * (1 - patterns), partial(self._crops, shape=shape)),
        )

    def _crops(self, count: int, shape: Sequence[int]) -> Tensor:
        """Drawings make up for files that are too small or blank."""
        images = [
            self.choice.choice(file.load().values)[0, 0]
            for file in self.choice.choices(self.files, k=2 * count)
        ]
        crops = torch.empty(0, *shape, device=self.draws.device)
        if images := [image for image in images if min(image.shape) >= max(shape)]:
            crops = simulate.random_crops(images, shape, zoom=0.5, turn=True, device=self.draws.device)
            crops = crops[crops.flatten(1).std(1) > _LEAST_CONTRAST][:count].clamp(0, 1)
        return torch.cat([crops, self._drawings(count - len(crops), shape)]) if len(crops) < count else crops

    def _drawings(self, count: int, shape: Sequence[int]) -> Tensor:
        make = partial(simulate.random_scenes, side=max(shape), device=self.draws.device)
        scenes = self._mixed(count, (1, partial(make, kind="shapes")), (1, partial(make, kind="text")))
        return scenes[:, :, : shape[0], : shape[1]].mean(1)

    def _patterns(self, count: int, shape: Sequence[int]) -> Tensor:
        draws, each = self.draws, (count, *[1] * len(shape))
        kinds = (
            *get_args(Pattern),
            "points",
            "points",
            *("blobs", "filaments", "points") * (len(shape) == 3),
        )
        make = partial(simulate.random_patterns, shape=shape, device=draws.device)
        scenes, others = (
            self._mixed(count, *((1, partial(make, kind=one)) for one in kinds))[:, 0] for _ in "ab"
        )
        scenes = scenes.maximum(others * draws.uniform(0, 1, *each) * draws.chance(0.2, *each))
        # Some have no fine detail at all, as when they are sampled far more finely than they need.
        width = draws.log_uniform(1.5, 8, *each) * draws.chance(0.22, *each)
        floor = draws.log_uniform(0.002, 0.3, *each) * draws.chance(0.75, *each)
        return floor + (draws.uniform(0.7, 1, *each) - floor) * unit_range(_softened(scenes, width))

    def _woven(self, pictures: Tensor) -> Tensor:
        """With patches of fine, bent stripes, as on cloth or a ploughed field."""
        draws, each, side = self.draws, (len(pictures), 1, 1), max(pictures.shape[1:])
        rows, columns = (torch.arange(length, device=draws.device) for length in pictures.shape[1:])
        for _ in range(self.choice.randint(1, 5)):
            region, bend = (random_field(draws, pictures.shape, side) for _ in range(2))
            angle, frequency = draws.uniform(0, math.pi, *each), draws.uniform(0.1, 0.45, *each)
            places = angle.sin() * rows[:, None] + angle.cos() * columns + draws.uniform(0, 3, *each) * bend
            depth = draws.log_uniform(0.1, 0.7, *each) * torch.sigmoid(
                12 * (region - draws.uniform(0, 1.5, *each))
            )
            pictures = pictures * (1 - depth * (2 * math.pi * frequency * places).sin().relu())
        return pictures

    def _scenes(self, count: int, frame: Sequence[int], kernel: Sequence[int]) -> Tensor:
        if len(frame) == 2:
            return self._pictures(count, frame, kernel, patterns=0.48)
        shape = [length + size - 1 for length, size in zip(frame, kernel, strict=True)]
        patterns = partial(self._patterns, shape=shape)
        if len(frame) == 3:
            return patterns(count)

        def lines(count: int) -> Tensor:  # Across pictures, and stretched.
            rows = self._pictures(count, (8, min(shape[0], 170)), (1, 1))[:, :1]
            return functional.interpolate(rows, shape, mode="linear")[:, 0]

        return self._mixed(count, (0.25, lines), (0.6, patterns), (0.15, lambda count: 1 - patterns(count)))

    def _stars(self, count: int, shape: Sequence[int]) -> Tensor:
        """Points whose brightness spans many decades, so that a few hold most of the light; some haze."""
        draws, each, pixels = self.draws, (count, *[1] * len(shape)), math.prod(shape)
        lit = draws.uniform(0, pixels, count, *shape) < draws.log_uniform(4, pixels / 6, *each)
        flux = draws.uniform(1e-4, 1, count, *shape) ** -draws.uniform(0.3, 1.5, *each)
        stars = lit * flux / ((lit * flux).flatten(1).amax(1).reshape(each) + 1e-12)
        width = draws.uniform(0.4, 1.3, *each) * draws.chance(0.35, *each)
        haze = draws.log_uniform(1e-4, 0.02, *each) * draws.chance(0.4, *each) * self._patterns(count, shape)
        return _softened(stars, width).relu() + haze + draws.log_uniform(2e-5, 0.02, *each)

    def _confined(self, scenes: Tensor, frame: Sequence[int]) -> Tensor:
        """Specimens that end within the frame, or just outside it, on a faint background."""
        each, distance = (len(scenes), *[1] * len(frame)), scenes.new_zeros(())
        for axis, (length, seen) in enumerate(zip(scenes.shape[1:], frame, strict=True), 1):
            places = torch.arange(length, device=scenes.device) - length / 2
            radius = seen * self.draws.log_uniform(0.15, 0.7, *each)
            distance = distance + (places.reshape(-1, *[1] * (len(frame) - axis)) / radius) ** 4
        return scenes * torch.sigmoid(8 * (1 - distance)) + self.draws.log_uniform(1e-4, 0.03, *each)


def _softened(scenes: Tensor, width: Tensor) -> Tensor:
    return filtered(scenes, (-2 * (torch.pi * width * frequencies(scenes)).square()).exp())
