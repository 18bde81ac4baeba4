"""Linear maps with exact adjoints, on tensors shaped `(samples, *space)`."""

from .blur import Blur, Operator
from .differences import Gradient

__all__ = ["Blur", "Gradient", "Operator"]
