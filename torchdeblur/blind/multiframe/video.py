"""A clip, frame by frame with its neighbours."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..._utils.axes import ends_in_colour
from ..._utils.batch import average, root
from ..._utils.checks import flag, whole_number
from ..._utils.conversions import as_float, result_dtype
from ..._utils.errors import InputError, InputTypeError
from ..._utils.messages import warn
from ..._utils.tracing import full_precision
from ...core.batch import Layout, restore_layout
from ...core.call import Call, Run, Setup
from ...core.inputs import noise_levels
from ...core.method import Method
from ...core.result import Result
from ...psf.kernels import centre_of_mass, recentred
from .fan import LEAD_IN, find_fan
from .frames import five_axes, frame_sigmas, stacked
from .solver import MultiFrameBlind
from .support import impulse
from .windows import VideoFrame, described, windows

# Tuned on one echocardiogram. The beam is wider across than down, and the probe does not jump. The heart
# moves, so the frames are only weakly asked to agree: settings made for photographs draw stripes.
_ULTRASOUND: dict[str, Any] = {
    "scheme": "fourier",
    "iterations": 12,
    "psf_size": (5, 7),
    "register": False,
    "image_weight": 0.6,
    "psf_weight": 0.3,
    "cross_weight": 0.2,
}


class _Restored(NamedTuple):
    image: Tensor
    psf: Tensor
    history: dict[str, Tensor]


class VideoDeblur(Method):
    """Restore each frame from a window of its neighbours, after Rabbani.

    Frame t is fused from frames t − before to t + after. At the ends of the clip the window keeps its
    length and stops sliding. Each result lies where its own frame does, so the camera's motion is kept.
    Things that move within a window are blended along their path.

    Args:
        solver: The `MultiFrameBlind` that fuses a window; the default one if left out.
        before: How many earlier frames a window holds.
        after: How many later frames.
        carry: Start each window from the PSFs that the last one found.
        fan: Treat the clip as ultrasound: restore only the brightness inside the fan, and take the noise
            from the change between frames there. All other pixels come back as they are.

    Shape:
        `(T, H, W)`, `(T, C, H, W)` or `(B, T, C, H, W)`, in and out.

    References:
        - Rabbani,
          [Deblurring of ultrasonic images based on iterative gradient algorithm](https://scholar.google.com/scholar?q=Deblurring+of+ultrasonic+images+based+on+iterative+gradient+algorithm)

    Examples:
        The preset makes the speckle finer:

        >>> import torchdeblur as td
        >>> clip = td.simulate.speckle_phantom((48, 48), frames=4, seed=0).frames
        >>> restored = td.VideoDeblur.ultrasound()(clip)
        >>> bool((td.metrics.speckle_width(restored) < td.metrics.speckle_width(clip)).all())
        True
    """

    capabilities = replace(MultiFrameBlind.capabilities, psf_use="never")

    def __init__(
        self,
        solver: MultiFrameBlind | None = None,
        before: int = 1,
        after: int = 1,
        *,
        carry: bool = True,
        fan: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(solver, MultiFrameBlind | None):
            raise InputTypeError(f"solver must be a td.MultiFrameBlind, got {type(solver).__name__}")
        self.solver = MultiFrameBlind() if solver is None else solver
        self.before, self.after = whole_number("before", before, 0), whole_number("after", after, 0)
        if not self.before + self.after:
            raise InputError("a window needs at least two frames, but before and after are both 0")
        self.carry = flag("carry", carry)
        self.fan = flag("fan", fan)

    @classmethod
    def ultrasound(cls, before: int = 1, after: int = 1, **options: Any) -> "VideoDeblur":
        """The preset for a B-mode cine loop. It makes speckle finer; it does not recover resolution.

        This is not a medical device. `options` replace keywords of the preset's `MultiFrameBlind`.
        """
        return cls(MultiFrameBlind(**(_ULTRASOUND | options)), before, after, fan=True)

    def forward(self, frames: Tensor | Sequence[Tensor], **keywords: Any) -> Tensor:  # type: ignore[override]
        """The restored clip alone. The arguments are those of `solve`."""
        return self.solve(frames, history=False, **keywords).image

    def solve(  # type: ignore[override]
        self,
        frames: Tensor | Sequence[Tensor],
        *,
        sigma: float | Tensor | None = None,
        mask: Tensor | None = None,
        background: float | Tensor | None = None,
        history: bool = True,
        **more: Any,
    ) -> Result:
        """The restored clip, shaped like `frames`, with each frame's PSF `(B, T, h, w)`.

        The arguments are those of `MultiFrameBlind.solve`. The counts and the history have an axis for the
        frame after that of the batch.
        """
        if more.get("callback") is not None:
            raise InputTypeError("VideoDeblur takes no callback; stream gives each frame as it is finished")
        return self._solve(Call(stacked(frames), None, sigma, mask, background, history=history, **more))

    def stream(
        self,
        frames: Iterable[Tensor],
        *,
        sigma: float | None = None,
        mask: Tensor | None = None,
        background: float | Tensor | None = None,
    ) -> Iterator[Tensor]:
        """Restore frames `(H, W)`, `(C, H, W)` or `(B, C, H, W)` as they come, holding one window.

        The results are those of `forward`. With `fan`, the first 16 frames are read ahead. Autograd keeps
        every window of a learnable solver, so stream under `torch.no_grad()`.
        """
        layouts: list[tuple[torch.Size, torch.dtype]] = []

        def entered() -> Iterator[VideoFrame]:
            for index, frame in enumerate(frames):
                shape = as_float("each frame", frame).shape
                if not layouts:
                    layouts.append((shape, result_dtype(frame)))
                if shape != layouts[0][0] or not 2 <= len(shape) <= 4:
                    raise InputError(
                        "frames must all have the same size, (H, W), (C, H, W) or (B, C, H, W), but frame 0 "
                        f"has shape {tuple(layouts[0][0])} and frame {index} has shape {tuple(shape)}"
                    )
                call = self._arranged(Call(frame, mask=mask, background=background))
                parts = described(call.y, None, call.mask, call.background)
                image, valid = (part.reshape((1, 1, *call.y.shape)[-4:]) for part in parts[:2])
                level = None if sigma is None else noise_levels(sigma, (*image.shape[:2], 1, 1), image)
                yield VideoFrame(image, valid, level)

        for restored in self._each_frame(entered(), recorded=False):
            shape, dtype = layouts[0]
            yield _like(
                restored.image.movedim(1, -1) if ends_in_colour(shape) else restored.image, shape, dtype
            )

    def prepare(self, call: Call) -> Setup | Result:
        """The clip's frames, each with its mask and noise level."""
        given, steps = call.y, self.solver.steps
        axes = tuple(given.shape[: 2 if given.ndim == 5 else 1])
        if 0 in axes:
            empty, counts = given.to(result_dtype(given)), torch.full(axes, steps, device=given.device)
            return Result(empty, empty.new_zeros(*axes, *self.solver.psf_shape), counts)
        clip = described(given, frame_sigmas(call.sigma, given), call.mask, call.background)
        parts = [itertools.repeat(None) if part is None else five_axes(part).unbind(1) for part in clip]
        return Setup(call, axes, steps, self.solver.steps_reason, context=map(VideoFrame, *parts))

    def finish(self, setup: Setup, run: Run) -> Result:
        """The restored frames as a clip, and the PSF of each."""
        given = setup.call.y
        image = torch.stack([frame.image for frame in run.state], 1)
        psf = torch.stack([frame.psf for frame in run.state], 1).reshape(*setup.axes, *self.solver.psf_shape)
        return run.result(_like(image, given.shape, result_dtype(given)), psf)

    def _execute(self, setup: Setup) -> Result:
        """One call of the solver for each frame."""
        frames = list(self._each_frame(setup.context, setup.call.history))
        history = {
            name: torch.stack([frame.history[name] for frame in frames], 2).reshape(-1, *setup.axes)
            for name in frames[0].history
        }
        counts = torch.full(setup.axes, self.solver.steps, device=setup.call.y.device)
        return self.finish(setup, Run(frames, counts, history, setup.reason))

    def _each_frame(self, frames: Iterator[VideoFrame], recorded: bool) -> Iterator[_Restored]:
        fan = None
        if self.fan:
            lead_in = list(itertools.islice(frames, LEAD_IN))
            fan = _fans(lead_in) if len(lead_in) > 1 else None
            frames = itertools.chain(lead_in, frames)
        psfs = None
        for window, centre, slid in windows(frames, self.before, self.after):
            with full_precision(window[0].image):
                if psfs is None or not self.carry:
                    psfs = impulse(torch.stack([frame.image for frame in window], 1), self.solver.psf_shape)
                elif slid:
                    psfs = torch.cat([psfs[:, 1:], impulse(psfs[:, :1], self.solver.psf_shape)], 1)
                image, psfs, history = self._fuse(window, centre, psfs, fan, recorded)
            yield _Restored(image, psfs[:, centre], history)

    def _fuse(
        self, window: Sequence[VideoFrame], centre: int, guess: Tensor, fan: Tensor | None, recorded: bool
    ) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """The centre frame restored, the PSFs of the whole window, and the history."""
        own = window[centre]
        frames = torch.stack([frame.image for frame in window], 1)
        valid = torch.stack([frame.valid for frame in window], 1)
        levels = [frame.sigma for frame in window if frame.sigma is not None]
        sigma = torch.stack(levels, 1) if levels else None
        if fan is not None:
            # A clip without a fan is solved whole, and its result dropped, to keep the batch together.
            inside = fan | ~fan.flatten(1).any(1)[:, None, None, None]
            frames, valid = frames.mean(2, keepdim=True), valid.all(2, keepdim=True) & inside.unsqueeze(1)
            sigma = _change(frames, valid) if sigma is None else sigma.mean(2, keepdim=True)
        result = self.solver.solve(
            frames, history=recorded, sigma=sigma, mask=valid, guess=guess, reference=centre
        )
        image = _moved(result.image, centre_of_mass(result.psf[:, centre]) + result.shift[:, centre])
        if fan is not None:
            image = torch.where(fan, own.image + (image - frames[:, centre]), own.image)
        # A blank frame is a cut or a fade, not a bad view of its neighbours.
        blank = (own.image == own.image[..., :1, :1]) & own.valid
        image = torch.where(blank.flatten(1).all(1)[:, None, None, None], own.image, image)
        return image, recentred(result.psf.flatten(0, 1)).view_as(result.psf), result.history

    def extra_repr(self) -> str:
        return f"before={self.before}, after={self.after}, carry={self.carry}, fan={self.fan}"


def _fans(frames: Sequence[VideoFrame]) -> Tensor:
    """The fan of each clip, `(B, 1, H, W)`."""
    clips = torch.stack([frame.image.mean(1) for frame in frames], 1)
    fans = torch.stack([find_fan(clip) for clip in clips]).unsqueeze(1)
    if not fans.flatten(1).any(1).all():
        warn("no ultrasound fan was found, as no broad region changes between frames; nothing is restored")
    return fans


def _change(frames: Tensor, valid: Tensor) -> Tensor:
    """The noise that would explain all change between neighbouring frames, `(B, 1, 1, 1, 1)`."""
    both = (valid[:, 1:] & valid[:, :-1]).to(frames.dtype)
    change = frames.diff(dim=1)
    # In units of its own size, so that the root's guard holds at any scale.
    size = average(change.abs(), both)
    size = torch.where(size > 0, size, torch.finfo(frames.dtype).tiny ** 0.5)
    return size * root(average((change / size).square(), both) / 2)


def _moved(image: Tensor, shift: Tensor) -> Tensor:
    """Images `(B, C, H, W)` moved down and across by `(B, 2)` pixels, by bicubic interpolation."""
    places = [
        (2 * (torch.arange(length, device=image.device) - shift[:, axis, None]) + 1) / length - 1
        for axis, length in enumerate(image.shape[2:])
    ]
    grid = torch.stack(torch.broadcast_tensors(places[1].unsqueeze(1), places[0].unsqueeze(2)), 3)
    return functional.grid_sample(image, grid, "bicubic", "border", align_corners=False)


def _like(image: Tensor, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    return restore_layout(image.reshape(-1, *shape[-2:]), Layout(tuple(shape[:-2]), dtype))
