"""A standard deviation that outliers do not move."""

from torch import Tensor

# The median of |n| for Gaussian noise of unit variance.
_MEDIAN_OF_NORMAL = 0.6745


def robust_std(deviations: Tensor) -> Tensor:
    """Each sample's standard deviation `(samples,)`, from the median of its absolute deviations.

    The caller subtracts the centre first, unless that is zero. NaN values are left out.
    """
    return deviations.flatten(1).abs().nanmedian(1).values / _MEDIAN_OF_NORMAL
