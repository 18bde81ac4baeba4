"""The cases that the stopping rule is trained on: every way of calling a solver that stops by itself."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchdeblur as td
from torchdeblur import simulate
from torchdeblur.simulate.patterns import random_field

from .rule_cases import Cases

# How many draws of each kind a training makes, and the chances of 1, 2 and 3 axes.
KINDS = {
    "any": (520, (2, 13, 4)),
    "flawed": (330, (2, 14, 3)),
    "pictures": (330, (0, 1, 0)),
    "noiseless": (110, (1, 9, 0)),
    "points": (200, (1, 8, 1)),
    "volumes": (260, (0, 0, 1)),
    "small volumes": (36, (0, 0, 1)),
    "dim": (140, (2, 9, 8)),
    "widefield": (240, (0, 0, 1)),
    "views": (130, (0, 6, 1)),
    "oversampled": (100, (1, 8, 0)),
    "uneven": (330, (1, 10, 1)),
    "wrong psf": (130, (1, 5, 4)),
    "from beads": (200, (0, 1, 3)),
    "floored": (260, (0, 1, 1)),
    "lone": (240, (0, 1, 3)),
    "large volumes": (130, (0, 0, 1)),
}
# The range of the photons in the brightest pixel, where it is not the usual one.
_PEAKS = {
    "dim": (3, 40),
    "volumes": (4, 1e3),
    "small volumes": (4, 1e3),
    "wrong psf": (300, 6e4),
    "from beads": (8, 3e3),
    "floored": (15, 5e3),
    "lone": (1e3, 1e6),
    "large volumes": (4, 100),
    "uneven": (1e3, 3e4),
}
# These kinds are mostly small pictures.
_PICTURED = ("pictures", "noiseless", "views", "oversampled", "uneven")
_WRONG = ("wide psf", "narrow psf", "misshapen psf", "measured psf", "measured psf")


class Trial(NamedTuple):
    """The arguments of one call on a few samples, and a perfect restoration with the pixels that count."""

    observed: Tensor
    psf: Any
    keywords: dict[str, Any]
    truth: Tensor
    valid: Tensor


class StopCases(Cases):
    """Draws trials of the `KINDS`."""

    def trial(self, kind: str, dims: int) -> Trial:
        """A few samples, or fewer volumes."""
        frame, kernel = self._sizes(kind, dims)
        count = 4 if dims == 3 else 8
        if kind in ("views", "oversampled"):
            return self._formed(kind, count, frame, kernel)
        sample = {"from beads": self._from_beads, "lone": self._lone}.get(kind, self._sample)
        samples = [sample(kind, frame, kernel) for _ in range(count)]
        y, psf, truth, valid, background = (torch.stack(field) for field in zip(*samples, strict=True))
        trial = Trial(y, psf, {"mask": valid, "background": background}, truth, valid)
        if kind == "uneven":
            return self._uneven(trial)
        return self._with_sigma(trial) if kind in ("flawed", "wrong psf") and self._chance(0.7) else trial

    def _sizes(self, kind: str, dims: int) -> tuple[Sequence[int], Sequence[int]]:
        frame, kernel = min(self._shapes(dims) for _ in range(1 + self._chance(0.5)))
        if dims == 2 and kind in _PICTURED:
            return (self.choice.choice((32, 48, 64, 64, 80, 96)),) * 2, (self._odd(7, 17),) * 2
        if dims < 3:
            return frame, kernel
        if kind == "small volumes":
            return (12, 24, 24), (self._odd(7, 11), *(self._odd(5, 9),) * 2)
        depth, side = self.choice.choice((8, 12, 16, 22)), self.choice.choice((24, 32, 32, 40, 52))
        if kind == "large volumes":
            return (self.choice.choice((20, 30)), 60, 60), (self._odd(9, 19), *(self._odd(7, 15),) * 2)
        if kind == "lone":
            return (24, 28, 28), (25, 29, 29)
        if kind == "widefield":
            return (min(depth, 16), min(side, 40), min(side, 40)), (2 * min(depth, 16) - 1, 39, 39)
        if kind in ("any", "dim", "wrong psf", "from beads", "floored") and self._chance(0.45):
            return (depth, side, side), (2 * depth - 1, side - 1, side - 1)
        return (depth, side, side), (self._odd(7, 17), *(self._odd(7, 13),) * 2)

    def _specimen(self, kind: str, frame: Sequence[int], kernel: Sequence[int]) -> Tensor:
        pictured = kind == "pictures" or (kind in _PICTURED and self._chance(0.6))
        if pictured and len(frame) == 2:
            return self._pictures(1, frame, kernel)[0]
        scene = self._scenes(1, frame, kernel)[0]
        if self._chance({"points": 0.9, "floored": 0.35}.get(kind, 0.15)):
            scene = simulate.random_patterns(1, scene.shape, "points")[0, 0] + self._between(5e-4, 0.05)
        return self._confined(scene[None], frame)[0] if len(frame) == 3 and self._chance(0.6) else scene

    def _noise(self, kind: str, blurred: Tensor, dims: int) -> dict[str, Any]:
        """The `photons` and `sigma` of one sample."""
        if kind == "noiseless":
            return {"photons": None, "sigma": float(blurred.std()) * self._between(1e-7, 0.01)}
        if kind != "dim" and dims < 3 and self._chance(0.15 if kind in ("any", "points") else 0.45):
            levels = (1e-5, 0.008) if self._chance(0.08) else (0.008, 0.3)
            return {"photons": None, "sigma": float(blurred.std() + 1e-4) * self._between(*levels)}
        peak = _PEAKS.get(kind, (10, 5e3) if dims == 3 else (30, 3e4))
        photons = self._between(*peak) / float(blurred.max() + 1e-6)
        return {"photons": photons, "sigma": self._between(0.5, 5) / photons * self._chance(0.3)}

    def _sample(self, kind: str, frame: Sequence[int], kernel: Sequence[int]) -> tuple[Tensor, ...]:
        scene, psf, dims = self._specimen(kind, frame, kernel), self._psfs(1, kernel)[0], len(frame)
        if kind == "widefield":
            psf = self._widefield(kernel, (0.15, 0.5), (0.06, 0.16))
        level = torch.zeros([1] * dims)
        if kind == "flawed":
            case = self._given(scene, psf, self._flaws(psf))
            return case.observed, psf, case.truth, case.valid, level
        noise = self._noise(kind, simulate.blur(scene, psf, spatial_dims=dims), dims)
        y, truth = simulate.flawed(scene, psf, [self.choice.choice(_WRONG)] * (kind == "wrong psf"), **noise)
        if kind == "floored":  # The pipeline's floor is found from noisy data, and may lie a little too high.
            sky = truth.flatten().quantile(self.choice.uniform(0.01, 0.2)).relu()
            deviation = (sky / (noise["photons"] or torch.inf) + noise["sigma"] ** 2).sqrt()
            level += (sky + deviation * self.choice.uniform(-0.5, 0.3)).relu()
        elif self._chance(0.25):
            level += truth.flatten().quantile(0.02).relu() * self.choice.random() ** 0.2
        return y, psf, truth - level, y.isfinite(), level

    def _from_beads(self, kind: str, frame: Sequence[int], kernel: Sequence[int]) -> tuple[Tensor, ...]:
        """Small things on a known background, under a PSF that a bead's size and haze have made too wide.

        No scene of light then fits the data, however long the run.
        """
        dims, psf = len(frame), self._psfs(1, kernel)[0]
        shape = [length + size - 1 for length, size in zip(frame, kernel, strict=True)]
        pattern: Any = self.choice.choice(("filaments", "filaments", "points", "blobs"))
        scene = simulate.random_patterns(1, shape, pattern)[0, 0]
        sky = simulate.blur(scene, psf, spatial_dims=dims).max() * self._between(0.02, 0.6)
        noise = self._noise(kind, simulate.blur(scene + sky, psf, spatial_dims=dims), dims)
        y, truth = simulate.flawed(scene + sky, psf, [], **noise)
        bead, haze = (
            simulate.blur(psf, td.psf.gaussian(width, spatial_dims=dims), boundary="periodic")
            for width in (self._between(0.4, 1.5), self._between(2, 4))
        )
        given = bead.lerp(haze, self.choice.uniform(0, 0.5)).relu()
        return y, given, truth - sky, y.isfinite(), sky.reshape([1] * dims)

    def _lone(self, kind: str, frame: Sequence[int], kernel: Sequence[int]) -> tuple[Tensor, ...]:
        """One bright shell or body in an empty field, whose own noise is far above that of the field."""
        dims, psf = len(frame), self._psfs(1, kernel)[0]
        if dims == 3:
            psf = self._widefield(kernel, (0.2, 0.7), (0.1, 0.3))
        shape = [length + size - 1 for length, size in zip(frame, kernel, strict=True)]
        axes = [(torch.arange(n) - n / 2 + self.choice.uniform(-2, 2)) / self._between(2, 7) for n in shape]
        radius = torch.stack(torch.meshgrid(*axes, indexing="ij")).square().sum(0).sqrt()
        shell = (-((radius - 1) / self._between(0.08, 0.4)).square()).exp()
        body = self._scenes(1, frame, kernel)[0].relu() * torch.sigmoid(8 * (1.3 - radius))
        scene = shell.lerp(body, self.choice.choice((0.0, 0.5, 1.0))) + 1e-6
        sky = simulate.blur(scene, psf, spatial_dims=dims).max() * self._between(1e-4, 0.02)
        noise = self._noise(kind, simulate.blur(scene + sky, psf, spatial_dims=dims), dims)
        flaws = [self.choice.choice(("measured psf", "misshapen psf"))] * self._chance(0.6)
        y, truth = simulate.flawed(scene + sky, psf, flaws, **noise)
        level = sky * self.choice.random() ** 0.3
        return y, psf, truth - level, y.isfinite(), level.reshape([1] * dims)

    def _formed(self, kind: str, count: int, frame: Sequence[int], kernel: Sequence[int]) -> Trial:
        """Scenes under several views, or on a grid twice as fine as the data's."""
        dims, psf = len(frame), self._psfs(1, kernel)[0]
        if kind == "oversampled":
            form: Any = td.psf.Oversampled(psf, 2)
            frame = [length // 2 * 2 for length in frame]
        elif dims == 2 and self._chance(0.5):
            length, angle = self.choice.uniform(4, kernel[0] - 2), self.choice.uniform(0, 90)
            form = td.psf.Views([td.psf.motion(length, angle + turn) for turn in (0, 90)])
            kernel = form.psfs.shape[1:]
        else:
            form = td.psf.Views([psf, *self._psfs(self.choice.choice((1, 1, 2, 3)), kernel)])
        scenes, observed = [self._specimen(kind, frame, kernel) for _ in range(count)], []
        for scene in scenes:
            y = simulate.blur(scene, form).relu()
            noise = self._noise(kind, y, dims)
            y = y if noise["photons"] is None else torch.poisson(y * noise["photons"]) / noise["photons"]
            observed.append(y + noise["sigma"] * torch.randn_like(y))
        truth = simulate.visible(torch.stack(scenes), form)
        return Trial(torch.stack(observed), form, {}, truth, truth.isfinite())

    def _with_sigma(self, trial: Trial) -> Trial:
        """The trial with a stated noise level: the noise rule's, as in the pipeline, or a user's."""
        dims, levels = trial.observed.ndim - 1, []
        for y, psf, truth in zip(trial.observed, trial.psf, trial.truth, strict=True):
            if self._chance(0.6):
                levels.append(_noise_rule()(y, psf).sigma)
            elif self._chance(0.5):
                levels.append(td.noise.estimate_sigma(y, spatial_dims=dims))
            else:  # All that the model does not explain; a median leaves the borders out.
                error = y - simulate.blur(truth, psf, spatial_dims=dims, boundary="periodic")
                levels.append(1.5 * (error - error.median()).abs().median() * self._between(0.8, 2.5))
        sigma = torch.stack([level.reshape(()) for level in levels]).clamp_min(1e-6)
        return trial._replace(keywords=trial.keywords | {"sigma": sigma})

    def _uneven(self, trial: Trial) -> Trial:
        """The trial with pixels or regions that are missing, or are noisier and have their variance given."""
        y, dims = trial.observed, trial.observed.ndim - 1
        places = torch.cat(
            [
                torch.randn_like(one) if self._chance(0.5) else random_field(self.draws, one.shape, 1e3)
                for one in y.split(1)
            ]
        )
        bad = torch.stack([one > one.quantile(self.choice.uniform(0.4, 0.97)) for one in places])
        if self._chance(0.25):
            return trial._replace(keywords=trial.keywords | {"mask": ~bad}, valid=~bad)
        sigma = td.noise.estimate_sigma(y, spatial_dims=dims).reshape(-1, *[1] * dims).clamp_min(1e-4)
        more = bad * sigma * torch.tensor([self._between(2, 40) for _ in y]).reshape(sigma.shape)
        keywords = trial.keywords | {"variance": sigma.square() + more.square()}
        return trial._replace(observed=y + more * torch.randn_like(y), keywords=keywords)


@cache
def _noise_rule() -> Any:
    return td.load("noise-rule").requires_grad_(False)
