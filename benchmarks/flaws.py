"""Flaws, written with NumPy, SciPy and Pillow. Each takes a `Case`, and gives the data, their truth and a PSF."""

import io

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage, signal
from skimage import transform

from .odd_scenes import SCENES, psf_for


class Case:
    """A scene of one kind under a blur, with a seeded generator and a level of noise."""

    def __init__(self, kind, seed, *, asymmetric=False):
        (make, frame), self.rng = SCENES[kind], np.random.default_rng(seed)
        self.sized = psf_for(len(frame), self.rng, asymmetric=asymmetric)
        self.psf = self.sized(1)
        self.scene = make(tuple(np.add(frame, self.psf.shape) - 1), self.rng)
        self.truth = self.scene[
            tuple(slice(k // 2, k // 2 + n) for k, n in zip(self.psf.shape, frame, strict=True))
        ]
        self.blurred = self.blur(self.scene)
        self.sigma = self.blurred.std() * np.exp(self.rng.uniform(np.log(0.015), np.log(0.15)))

    def blur(self, scene, psf=None):
        return signal.fftconvolve(scene, self.psf if psf is None else psf, "valid").clip(0)

    def noise(self, factor=1):
        return self.rng.normal(0, factor * self.sigma, self.truth.shape)

    def noisy(self, factor=1):
        return self.blurred + self.noise(factor)

    def both(self, change):
        return change(self.noisy()), change(self.truth), self.psf

    def data(self, y):
        return y, self.truth, self.psf

    def under(self, psf):
        return self.data(self.blur(self.scene, psf) + self.noise())

    def spoiled(self, where, value):
        y = self.noisy()
        y[where] = value
        return self.data(y)


def coded(image, kind="JPEG", **options):
    file, peak = io.BytesIO(), image.max()
    Image.fromarray((255 / peak * image.clip(0)).round().astype(np.uint8)).save(file, kind, **options)
    return np.asarray(Image.open(file).convert("L")) * (peak / 255)


def photons(case):
    gain = case.blurred.mean() / case.sigma**2
    return case.data(case.rng.poisson(gain * case.blurred) / gain)


def camera(case):
    light = case.rng.poisson(4000 * case.blur(case.scene**2.2)) / 4000
    return case.data(coded(light ** (1 / 2.2), quality=90))


def enlarged(case):
    factor, order = case.rng.choice([1.5, 2]), case.rng.choice([1, 3])
    y = case.blur(case.scene, case.sized(1 / factor)) + case.noise()
    frame = tuple(map(slice, y.shape))
    y, truth = (
        ndimage.zoom(one, factor, order=order, grid_mode=True, mode="reflect") for one in (y, case.truth)
    )
    return y[frame], truth[frame], case.psf


def sharpened(case):
    y = case.noisy()
    return case.data(y + case.rng.uniform(0.5, 1.5) * (y - ndimage.gaussian_filter(y, 1.5)))


def hum(case):
    phase = np.tensordot(case.rng.uniform(0.3, 1.2, case.truth.ndim), np.indices(case.truth.shape), 1)
    return case.data(case.noisy() + 0.1 * case.blurred.std() * np.sin(phase))


def captioned(image):
    page = Image.new("L", image.shape[::-1])
    ImageDraw.Draw(page).text((8, len(image) - 20), "t = 4.5 s  10 µm", 255)
    return image + np.asarray(page) / 255 * (1 - image)


def overexposed(case):
    white = np.quantile(case.blurred, case.rng.choice([0.9, 0.995]))
    return case.both(lambda image: image.clip(None, white))


def demosaiced(case):
    """The green plane of a Bayer mosaic, interpolated."""
    y = case.noisy(2)
    between = ndimage.convolve(y, np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 4, mode="mirror")
    return case.data(np.where(np.indices(y.shape).sum(0) % 2, between, y))


def back_projected(case):
    """The noise of a tomogram: that of its projections, after filtered back-projection."""
    side = case.truth.shape[-1]
    planes = [
        transform.iradon(
            case.rng.normal(size=(2 * side, 90)), output_size=side, filter_name="hann", circle=False
        )
        for _ in range(case.truth.size // side**2)
    ]
    noise = np.reshape(planes, case.truth.shape)
    return case.data(case.blurred + case.sigma * noise / noise.std())


# Each with the numbers of axes that it applies to.
CLEAN = {
    "White noise": (lambda c: c.data(c.noisy()), (1, 2, 3)),
    "Photon noise": (photons, (1, 2, 3)),
}
TRAINED = {
    "JPEG at 75 to 95": (lambda c: c.data(coded(c.noisy(), quality=int(c.rng.integers(75, 96)))), (2,)),
    "A camera's gamma and JPEG": (camera, (2,)),
    "Shifted by half a pixel": (
        lambda c: c.both(lambda x: ndimage.shift(x, 0.5, order=1, mode="reflect")),
        (1, 2, 3),
    ),
    "Enlarged": (enlarged, (1, 2, 3)),
    "Smoothed noise": (lambda c: c.data(c.blurred + ndimage.gaussian_filter(c.noise(3), 0.9)), (1, 2, 3)),
    "A median filter": (lambda c: c.data(ndimage.median_filter(c.noisy(2), 3)), (1, 2, 3)),
    "Sharpened": (sharpened, (1, 2, 3)),
    "Hum": (hum, (1, 2, 3)),
    "Banding": (lambda c: c.data(c.noisy() + c.noise()[..., :1]), (2, 3)),
    "Hot pixels": (lambda c: c.spoiled(c.rng.random(c.truth.shape) < 0.002, 1), (1, 2, 3)),
    "A dead column": (lambda c: c.spoiled(np.s_[..., 20], 0), (2, 3)),
    "Black corners": (
        lambda c: c.both(lambda x: x * ndimage.rotate(np.ones_like(x), 6, reshape=False, order=1)),
        (2,),
    ),
    "Clipped highlights": (overexposed, (1, 2, 3)),
    "A caption": (lambda c: c.both(captioned), (2,)),
    "A PSF 15 to 60% too wide": (lambda c: c.under(c.sized(1 / c.rng.uniform(1.15, 1.6))), (1, 2, 3)),
    "A sharp image": (lambda c: c.data(c.truth + c.noise()), (1, 2, 3)),
    "A turned PSF": (lambda c: c.under(np.rot90(c.psf, c.rng.integers(1, 3))), (2,)),
}
UNTRAINED = {
    "WebP at 75": (lambda c: c.data(coded(c.noisy(), "WEBP", quality=75)), (2,)),
    "Demosaiced": (demosaiced, (2,)),
    "Filtered back-projection": (back_projected, (2, 3)),
}


def suite(draw=0):
    """Each case's kind of scene, flaw, data, truth and PSF. Another draw has other crops, blurs and noise."""
    for row, (flaw, (apply, axes)) in enumerate((CLEAN | TRAINED | UNTRAINED).items()):
        for column, (kind, (_, frame)) in enumerate(SCENES.items()):
            count = (12 if flaw in CLEAN else 3) * (len(frame) in axes)
            for index in range(count):
                y, truth, psf = apply(
                    Case(kind, [draw, row, column, index], asymmetric=flaw == "A turned PSF")
                )
                # A third are in counts, and so are measurements, which never get the network.
                scale, offset = 3000 if index % 3 == 2 else 1, truth.mean() * (kind == "Signed")
                yield kind, flaw, *((scale * (one - offset)).astype(np.float32) for one in (y, truth)), psf
