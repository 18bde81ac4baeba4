"""A parametric PSF with learnable parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.checks import one_of
from . import models, optics

_FAMILIES: dict[str, Any] = {
    **{
        name: getattr(models, name) for name in ("airy", "disk", "gaussian", "lorentzian", "moffat", "motion")
    },
    **{name: getattr(optics, name) for name in ("widefield", "confocal", "multiphoton", "light_sheet")},
}
_NEVER_LEARNED = ("voxel_size", "vectorial")


class PSFModel(nn.Module):
    """One of the models of `td.psf`, with learnable parameters. Calling it gives the kernel.

    Args:
        family: `"gaussian"`, `"disk"`, `"lorentzian"`, `"moffat"`, `"airy"` or `"motion"`; or a
            microscope's `"widefield"`, `"confocal"`, `"multiphoton"` or `"light_sheet"`.
        size: The kernel's size, which stays fixed; by default 1.5 times the initial model's default size.
        start: The starting values by name, as a dictionary.
        learn: The names of the values to learn; by default all but `voxel_size` and `vectorial`. A `depth` is
            learned as a ratio, so it must start above zero.
        **values: The same as keywords, such as `sigma=2.0`, or `sigma=(3.0, 1.0, 1.0)` for a volume.

    Raises:
        ValueError: `family` is unknown, a value is outside its range, or `learn` names one that has no start.
        TypeError: A value that the family needs is missing, or a name is not one of its arguments.

    Shape:
        - Output: `(*size,)`.

    Examples:
        Fit σ to a kernel by gradient descent.

        >>> import torchdeblur as td
        >>> model, target = td.PSFModel("gaussian", size=15, sigma=2.0), td.psf.gaussian(1.5, 15)
        >>> for _ in range(30):
        ...     model.zero_grad()
        ...     (model() - target).square().sum().backward()
        ...     for parameter in model.parameters():
        ...         parameter.data -= 10 * parameter.grad
        >>> round(model.values()["sigma"].item(), 2)
        1.5

        In a layer, it is trained with the solver.

        >>> layer = td.Deconvolution(td.Wiener(), model, learn_psf=True)
    """

    def __init__(
        self,
        family: str,
        size: Any = None,
        start: dict[str, Any] | None = None,
        *,
        learn: Sequence[str] | None = None,
        **values: Any,
    ) -> None:
        super().__init__()
        self.family = one_of("family", family, tuple(_FAMILIES))
        self.start = {
            name: _plain(value) for name, value in ((start or {}) | values).items() if value is not None
        }
        self.learn = None if learn is None else [learn] if isinstance(learn, str) else list(learn)
        free = [name for name in self.start if name not in _NEVER_LEARNED]
        for name in self.learn or ():
            one_of("learn", name, free)
        shape = _FAMILIES[family](**self.start, size=size).shape
        self.size = tuple(length * 3 // 2 | 1 for length in shape) if size is None else tuple(shape)
        # Each parameter is an offset from the start: in radians for an angle or a phase, otherwise a log
        # ratio.
        learned = free if self.learn is None else self.learn
        self.changes = nn.ParameterDict(
            {name: nn.Parameter(torch.zeros(torch.tensor(self.start[name]).shape)) for name in learned}
        )

    def values(self) -> dict[str, Tensor]:
        """The current values of the model's arguments.

        Returns:
            A differentiable tensor for each value that is learned, in pixels for a width and degrees for an
            angle.
        """
        found = {}
        for name, change in self.changes.items():
            start = change.new_tensor(self.start[name])
            if name in ("angle", "zernike"):
                found[name] = start + (change.rad2deg() if name == "angle" else change)
            else:
                found[name] = start * change.exp()
        return found

    def forward(self) -> Tensor:
        """Evaluate the model at its current values.

        Returns:
            The kernel, of shape `size` and sum 1.
        """
        return _FAMILIES[self.family](**(self.start | self.values()), size=self.size)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        # The parameters are offsets, which mean nothing without their start.
        if hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]]["start"] = {name: self.start[name] for name in self.changes}

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *others: Any) -> None:
        self.start = self.start | metadata.get("start", {})
        super()._load_from_state_dict(state, prefix, metadata, *others)


def _plain(value: Any) -> Any:
    """A starting value as numbers that can be saved. Zernike terms by index become all up to the last."""
    if isinstance(value, Mapping):
        value = [float(value.get(index, 0)) for index in range(1, max(value, default=1) + 1)]
    return torch.as_tensor(value).tolist()
