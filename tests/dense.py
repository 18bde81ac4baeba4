"""Operators as dense matrices, built with SciPy alone."""

import numpy as np
from scipy import ndimage


def blur_matrix(psf, shape):
    """Circular convolution on flattened images."""
    impulses = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.stack(
        [ndimage.convolve(x, np.asarray(psf / psf.sum()), mode="wrap").ravel() for x in impulses], 1
    )


def difference_matrices(shape):
    """Circular forward differences along each axis."""
    impulses = np.eye(np.prod(shape)).reshape(-1, *shape)
    return [(np.roll(impulses, -1, axis) - impulses).reshape(len(impulses), -1).T for axis in (1, 2)]
