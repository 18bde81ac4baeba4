"""Images larger than memory, restored a tile at a time, on one machine or on a Dask cluster."""

from .run import tiled

__all__ = ["tiled"]
