"""Linear maps with exact adjoints, on tensors shaped `(samples, *space)`."""

from .blur import Blur
from .canvas import Canvas, fill
from .differences import Gradient
from .linear import Linear
from .protocol import Operator

__all__ = ["Blur", "Canvas", "Gradient", "Linear", "Operator", "fill"]
