"""Scenes and PSFs for the benchmark of flawed data. None comes from the noise rule's training, or its code."""

import functools

import numpy as np
import pywt.data
import torch
from scipy import ndimage
from skimage import data

import torchdeblur as td

from . import cases, shakes

_SIGNALS = ("Blocks", "Bumps", "HeaviSine", "Doppler", "Piece-Regular", "Piece-Polynomial")


def unit(values, floor=0.05):
    return floor + (0.9 - floor) * (values - values.min()) / np.ptp(values)


def cropped(image, shape, rng):
    """A crop that has some contrast."""
    corners = rng.integers(0, np.subtract(image.shape, shape) + 1, (3, len(shape)))
    crops = [image[tuple(slice(a, a + n) for a, n in zip(corner, shape, strict=True))] for corner in corners]
    return max(crops, key=np.std).astype(float)


@functools.cache
def _photographs():
    return [image.numpy() for name in ("bsd68", "kodak", "set12") for image in cases.images(name)]


def photograph(shape, rng):
    return cropped(_photographs()[rng.integers(len(_photographs()))], shape, rng)


def specimen(shape, rng):
    """Micrographs, a retina, the Moon, a deep field and a printed page."""
    name = rng.choice(
        ["cell", "immunohistochemistry", "retina", "moon", "hubble_deep_field", "page", "coins"]
    )
    image = getattr(data, name)() / 255
    image = image.mean(2) if image.ndim == 3 else image
    return unit(cropped(image[::2, ::2] if len(image) > 600 else image, shape, rng), 0.02)


def periodic(shape, rng):
    rows, columns = np.indices(shape) - np.divide(shape, 2)[:, None, None]
    period, angle = rng.uniform(6, 20), rng.uniform(0, np.pi)
    scenes = [
        lambda: np.sin(2 * np.pi * (rows * np.cos(angle) + columns * np.sin(angle)) / period),
        lambda: (rows // period + columns // period) % 2,
        lambda: np.cos((rows**2 + columns**2) / (8 * period)),
        lambda: np.sin(18 * np.arctan2(rows, columns)) > 0,
        lambda: cropped(data.brick(), shape, rng),
        lambda: np.resize(np.repeat(np.arange(200) % 2, rng.integers(2, 9, 200)), shape[1]) + 0 * rows,
    ]
    return unit(1.0 * scenes[rng.integers(len(scenes))](), 0.1)


def sparse(shape, rng):
    """Stars or small spots, on a sky."""
    scene, count = np.zeros(shape), rng.integers(8, 80)
    scene[tuple(rng.integers(0, shape, (count, len(shape))).T)] = 1 + rng.pareto(1.5, count).clip(0, 30)
    return unit(ndimage.gaussian_filter(scene, rng.choice([0, 0.6, 1.2])), rng.choice([0.002, 0.02]))


def smooth(shape, rng):
    """A few broad hills, as in a map of heights or temperatures."""
    places, scene = np.indices(shape).T, 0
    for centre, width in zip(rng.uniform(0, shape, (25, len(shape))), rng.uniform(3, 18, 25), strict=True):
        scene = scene + rng.uniform(0.2, 1) * np.exp(-np.square(places - centre).sum(-1) / (2 * width**2)).T
    return unit(scene)


def spectrum(shape, rng):
    (length,), kind = shape, rng.integers(4)
    if kind == 0:
        return unit(pywt.data.demo_signal(rng.choice(_SIGNALS), length + 1)[:length])
    if kind == 1:
        return unit(np.resize(pywt.data.ecg(), length).astype(float))
    offsets = np.arange(length) - rng.uniform(0, length, (length // 30, 1))
    lines = (rng.uniform(0.05, 1, (len(offsets), 1)) / (1 + (offsets / rng.uniform(0.7, 3)) ** 2)).sum(0)
    return unit((lines if kind == 2 else -lines) + 0.2 * np.sin(np.arange(length) / length * 3))


def volume(shape, rng):
    kind = rng.integers(3)
    if kind == 0:
        return unit(cases.filaments(int(rng.integers(1000)), shape).double().numpy(), 0.02)
    if kind == 1:
        return sparse(shape, rng)
    distances = np.linalg.norm(np.indices(shape).T[..., None, :] - rng.uniform(0, shape, (9, 3)), axis=-1)
    return unit(np.exp(-np.square(distances - rng.uniform(4, 10, 9)) / 1.5).sum(-1).T, 0.02)


def psf_for(dims, rng, *, asymmetric=False):
    """A function from a factor on its size to a PSF, whose support is always the same."""
    kind, size = rng.integers(2, 4) if asymmetric else rng.integers(5), rng.uniform(0, 1)
    if dims == 1:
        places = np.arange(-20, 21)
        return lambda factor: normalised(np.exp(-0.5 * np.abs(places / ((1.5 + 3 * size) * factor)) ** 2))
    if dims == 3:
        return lambda factor: (
            td.psf.gaussian(
                (factor * (1.3 + size), *[factor * (0.9 + 0.6 * size)] * 2), (13, 11, 11), spatial_dims=3
            )
            .double()
            .numpy()
        )
    if kind in (2, 3):
        generator = torch.Generator().manual_seed(int(rng.integers(2**31)))
        trail = (
            cases.shake([0, 1, 2, 4][rng.integers(4)]) if kind == 2 else shakes.shake(7 + 7 * size, generator)
        )
        trail = np.pad(trail.double().numpy(), max(0, 27 - len(trail)) // 2)
        middle = np.array(trail.shape) // 2
        return lambda factor: normalised(
            ndimage.affine_transform(trail, [1 / factor] * 2, middle - middle / factor, order=1)
        )
    model, width = {0: (td.psf.gaussian, 1 + 1.5 * size), 1: (td.psf.disk, 2 + 3 * size)}.get(
        int(kind), (td.psf.moffat, 2.5 + 3 * size)
    )
    return lambda factor: model(width * factor, size=25).double().numpy()


def normalised(psf):
    return psf / psf.sum()


# For each kind: what makes it, and the frame.
SCENES = {
    "Photographs": (photograph, (112, 112)),
    "Specimens": (specimen, (112, 112)),
    "Periodic": (periodic, (96, 96)),
    "Sparse": (sparse, (96, 96)),
    "Smooth": (smooth, (96, 96)),
    "Signed": (photograph, (96, 96)),
    "Spectra": (spectrum, (700,)),
    "Volumes": (volume, (16, 36, 36)),
}
