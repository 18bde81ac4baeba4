"""The solvers that find the blur as well as the image."""

from .motion import BlindMotion
from .qml import QML
from .richardson_lucy import BlindRichardsonLucy

__all__ = ["QML", "BlindMotion", "BlindRichardsonLucy"]
