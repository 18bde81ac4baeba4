"""The solvers that find the blur as well as the image."""

from .motion import BlindMotion
from .qml import QML

__all__ = ["QML", "BlindMotion"]
