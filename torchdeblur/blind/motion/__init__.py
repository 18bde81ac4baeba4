"""Camera shake and defocus from one photograph."""

from .solver import BlindMotion

__all__ = ["BlindMotion"]
