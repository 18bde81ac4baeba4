"""Fields of points, drawn from a formula at exact positions, with no use of the library."""

import numpy as np


def spots(shape, centres, fluxes, sigma):
    """Gaussians; `sigma` is a number, one for each axis, or a function of the centre."""
    image = np.zeros(shape)
    for centre, flux in zip(centres, fluxes, strict=True):
        widths = np.broadcast_to(sigma(centre) if callable(sigma) else sigma, len(shape))
        spot = flux
        for at, middle, width in zip(np.indices(shape, sparse=True), centre, widths, strict=True):
            spot = spot * np.exp(-0.5 * ((at - middle) / width) ** 2) / (width * np.sqrt(2 * np.pi))
        image += spot
    return image


def star_field(shape, count, sigma, seed=0, flux=(3e3, 1e5), sky=100):
    rng = np.random.default_rng(seed)
    centres = rng.uniform(0, shape, (count, len(shape)))
    fluxes = np.exp(rng.uniform(*np.log(flux), count))
    return rng.poisson(spots(shape, centres, fluxes, sigma) + sky).astype(np.float32)


def moments(kernel):
    """The centroid, relative to index size // 2, and the standard deviation on each axis."""
    kernel = np.asarray(kernel, float) / float(kernel.sum())
    offsets = [at - n // 2 for at, n in zip(np.indices(kernel.shape), kernel.shape, strict=True)]
    centre = np.array([(kernel * at).sum() for at in offsets])
    return centre, np.sqrt([(kernel * (at - c) ** 2).sum() for at, c in zip(offsets, centre, strict=True)])
