"""Point spread functions: models, and PSFs measured from an image."""

from .models import airy, box, disk, gaussian, lorentzian, moffat, motion

__all__ = ["airy", "box", "disk", "gaussian", "lorentzian", "moffat", "motion"]
