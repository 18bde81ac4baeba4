"""What a method takes, and what its steps need."""

from dataclasses import dataclass, replace
from typing import Any, Generic, Literal, TypeVar

from ..noise.choices import Family

T = TypeVar("T")
PsfUse = Literal["required", "optional", "never"]


@dataclass(frozen=True)
class Capabilities:
    """What a method takes, and what its steps need. A caller reads this, and never asks for the class.

    Attributes:
        psf_use: Whether the call takes a PSF: `"required"`, `"optional"` or `"never"`.
        multi_frame: Whether it takes the frames of a burst or a clip, and not single images.
        takes_echoes: Whether it takes ultrasound's RF or IQ data, and not images.
        estimates_psf: Whether it finds or refines a PSF. It then needs the whole image, and cannot be tiled.
        weighs_pixels: Whether it takes `variance`, and weights in `mask`.
        takes_start: Whether it takes `start`.
        takes_weight: Whether it takes `weight` with a call, and reads it as `problem.regularisation`.
        ties_channels: Whether it restores an image's channels together; see `Method.channel_count`.
        ties_only_rgb: Whether it does so only if there are three of them.
        reads_noise: Whether the steps read `problem.sigma`. False saves estimating the noise.
        margin: Extra pixels on each side of an open canvas, so that a prior does not tie opposite borders.
        reach: How many pixels its prior looks across, whatever the PSF. Tiles of an image overlap by at least
            this.
        short_margins: Whether a volume under a wide PSF may get short margins, with the data on the frame
            alone. That suits a solver that needs only the blur, its adjoint and the boosted adjoint.
        family: The solvers that it is most like in how it responds to `sigma`; see `td.noise.NoiseRule`.

    Examples:
        >>> import torchdeblur as td
        >>> td.Wiener().capabilities.takes_start, td.QML.capabilities.psf_use
        (False, 'never')
    """

    psf_use: PsfUse = "required"
    multi_frame: bool = False
    takes_echoes: bool = False
    estimates_psf: bool = False
    weighs_pixels: bool = True
    takes_start: bool = True
    takes_weight: bool = False
    ties_channels: bool = False
    ties_only_rgb: bool = False
    reads_noise: bool = True
    margin: int = 0
    reach: int = 0
    short_margins: bool = False
    family: Family = "variational"


class Capability(Generic[T]):
    """An attribute of a method that reads and sets the field of the same name in its `capabilities`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, method: Any, owner: Any) -> T:
        return getattr((owner if method is None else method).capabilities, self.name)

    def __set__(self, method: Any, value: T) -> None:
        changes: dict[str, Any] = {self.name: value}
        method.capabilities = replace(method.capabilities, **changes)
