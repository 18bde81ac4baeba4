"""Wavelet transforms as Parseval frames: `synthesise` is both the inverse and the adjoint of `analyse`."""

from .dual_tree import DualTree
from .frame import Bands, Frame
from .orthogonal import Orthogonal
from .undecimated import Undecimated

__all__ = ["Bands", "DualTree", "Frame", "Orthogonal", "Undecimated"]
