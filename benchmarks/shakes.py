"""Generated cases for the blind solvers: half to tune on, and half, of other scenes, to report on."""

import math
from typing import NamedTuple

import torch

import torchdeblur as td
from torchdeblur.operators.centred import resized

from . import cases

_FRAME = 256
# The scenes of each half that come from each set, and how many cases each scene gives.
_SETS = {
    "bsd68": (34, 2),
    "kodak": (6, 2),
    "class_aerial": (8, 1),
    "class_text": (8, 1),
    "class_fluorescence": (4, 1),
    "class_mri": (4, 1),
    "class_astronomy": (4, 1),
}
# An odd count, so that each blur meets both kinds of noise.
_BLURS = ("shake", "loop", "shake", "defocus", "shake", "shallow", "loop")


class Case(NamedTuple):
    """`blur` is "shallow" for a shake of a scene that is partly out of focus."""

    source: str
    blur: str
    camera: bool
    truth: torch.Tensor
    y: torch.Tensor
    psf: torch.Tensor


def shake(length, generator, *, looping=False, points=400):
    """A trail of this extent, whose heading and speed wander. A looping one also turns once or twice."""

    def wander(amount):
        return amount * torch.randn(points, generator=generator).cumsum(0) / math.sqrt(points)

    start, turns = torch.rand(2, generator=generator)
    heading = 2 * math.pi * (start + looping * (0.9 + turns) * torch.linspace(0, 1, points)) + wander(2.0)
    path = (wander(0.8).exp() * torch.stack([heading.sin(), heading.cos()])).cumsum(1)
    path = (path - path.mean(1, keepdim=True)) * (length - 1) / (path.amax(1) - path.amin(1)).max()
    reach = math.ceil(path.abs().max()) + 1
    spots = torch.exp(-((torch.arange(-reach, reach + 1) - path[..., None]) / 0.45).square() / 2)
    kernel = spots[0].T @ spots[1]
    return kernel / kernel.sum()


def shallow(scene, generator):
    """A scene that is out of focus but for an ellipse over a quarter of it."""
    soft = td.simulate.blur(scene, td.psf.disk(4), boundary="periodic")
    centre = 0.35 + 0.3 * torch.rand(2, generator=generator)
    down, across = (torch.linspace(0, 1, n) - c for n, c in zip(scene.shape[-2:], centre, strict=True))
    return soft.lerp(scene, torch.sigmoid(60 * (0.28 - torch.hypot(down[:, None], across))))


def scenes(half):
    """Each scene's set, its pixels and its count of cases. The halves take opposite ends of each set."""
    for name, (count, repeats) in _SETS.items():
        images = cases.colour_images(name) if name == "kodak" else cases.images(name)
        middle = len(images) // 2
        own = images[:middle] if half == "tuning" else images[middle:]
        for index in range(count):
            yield name, own[index * len(own) // count], repeats


def middle(scene, psf):
    """The part of a scene that gives a frame of at most 256×256."""
    side = _FRAME + psf.shape[-1] - 1
    top, left = (max(0, (length - side) // 2) for length in scene.shape[-2:])
    return scene[..., top : top + side, left : left + side]


def blind_cases(half, draw=0):
    """The 108 cases of "tuning" or "reported". Another draw has the same scenes under other blurs."""
    generator, found = torch.Generator().manual_seed(100 * draw + (half == "reported")), []
    for name, whole, repeats in scenes(half):
        for _ in range(repeats):
            blur, camera = _BLURS[(len(found) + draw) % len(_BLURS)], bool((len(found) + draw) % 2)
            size, quality = torch.rand(2, generator=generator).tolist()
            if blur == "defocus":
                psf = td.psf.disk(2.5 + 4 * size)
            else:
                psf = shake(7 + 28 * size, generator, looping=blur == "loop")
            scene = middle(whole, psf)
            scene = shallow(scene, generator) if blur == "shallow" else scene
            if camera:
                y = td.simulate.photograph(scene, psf, quality=round(80 + 15 * quality), seed=generator)
            else:
                y = td.simulate.gaussian_noise(td.simulate.blur(scene, psf), sigma=0.005, seed=generator)
            found.append(Case(name, blur, camera, td.simulate.visible(scene, psf), y, psf))
    return found


def bursts(half, count=16):
    """The truth, four frames and their PSFs, for natural scenes under shakes of 9 to 19 pixels."""
    generator = torch.Generator().manual_seed(2 + (half == "reported"))
    natural = [scene for name, scene, _ in scenes(half) if name == "bsd68"]
    for index, whole in enumerate(natural[:: len(natural) // count][:count]):
        lengths = (9 + 10 * torch.rand(4, generator=generator)).tolist()
        kernels = [shake(length, generator, looping=index % 2 == 1) for length in lengths]
        views = td.psf.Views(torch.cat([resized(kernel[None], (29, 29)) for kernel in kernels]))
        scene = middle(whole, views.psfs)
        frames = td.simulate.gaussian_noise(td.simulate.blur(scene, views), sigma=0.005, seed=generator)
        yield td.simulate.visible(scene, views), frames, views.psfs
