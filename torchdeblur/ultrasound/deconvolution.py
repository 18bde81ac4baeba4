"""Blind deconvolution of one frame of echoes, in bands of depth."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fft import fft2, ifft2
from torch.nn import functional

from .._utils.batch import TINY, largest, root, total
from .._utils.checks import positive, whole_number
from .._utils.conversions import as_echoes
from .._utils.errors import InputError
from .._utils.tracing import readable
from ..core.call import Call, Run, Setup
from ..core.capabilities import Capabilities
from ..core.result import Result
from ..core.unrolled import Iterations, Unrolled
from ..operators.fourier import fast_size, power
from . import spectra
from .signals import to_iq

# Bands are at least this many samples apart.
_LEAST_SPACING = 48
# The samples beyond a band's rows and beside the lines, into which its filter may reach.
_MARGIN = 24
# The side of the kernels that `solve` returns.
_KERNEL = 31


class Echoes(NamedTuple):
    """The bands of all frames as one batch, in the Fourier domain.

    Attributes:
        spectrum: Y, the data's.
        squared: |OTF|², with a peak of 1.
        noise: ε, the noise's power on that scale.
        threshold: The local strength of the prior, at each sample.
    """

    spectrum: Tensor
    squared: Tensor
    noise: Tensor
    threshold: Tensor

    @property
    def wiener(self) -> Tensor:
        """The Wiener filter."""
        return root(self.squared) / (self.squared + self.noise)


class State(NamedTuple):
    """ADMM's spectrum that fits the data, its shrunk scatterers, and its multiplier."""

    fitted: Tensor
    shrunk: Tensor
    multiplier: Tensor


class _Bands(NamedTuple):
    """Windows of rows, centred evenly from the first row to the last, which triangular weights blend."""

    shape: tuple[int, int]
    centres: list[int]
    spacing: float

    @staticmethod
    def of(depth: int, lines: int, most: int) -> "_Bands":
        count = max(1, min(most, depth // _LEAST_SPACING))
        spacing = depth / count
        return _Bands((depth, lines), [int((index + 0.5) * spacing) for index in range(count)], spacing)

    @property
    def grid(self) -> tuple[int, int]:
        reach = min(2 * int(self.spacing), self.shape[0]) + 2 * _MARGIN
        return fast_size(reach), fast_size(self.shape[1] + _MARGIN)

    def cut(self, frames: Tensor) -> Tensor:
        """`(frames, depth, line)` as `(frames × bands, *grid)`, with zeros outside the frame."""
        rows, columns = self.grid
        padded = functional.pad(frames, (0, columns - self.shape[1], rows // 2, rows))
        return torch.stack([padded[:, centre : centre + rows] for centre in self.centres], 1).flatten(0, 1)

    def weights(self, like: Tensor) -> Tensor:
        """Each band's weight in each of its rows, `(frames × bands, rows, 1)`."""
        rows, centres = torch.arange(self.shape[0]).to(like), like.new_tensor(self.centres)[:, None]
        tents = (1 - (rows - centres).abs() / self.spacing).relu()
        padded = functional.pad(tents / tents.sum(0), (self.grid[0] // 2, self.grid[0]))
        own = [padded[index, centre : centre + self.grid[0]] for index, centre in enumerate(self.centres)]
        return torch.stack(own).repeat(len(like) // len(own), 1)[..., None]

    def blend(self, bands: Tensor) -> Tensor:
        """The converse of `cut`."""
        (depth, lines), rows = self.shape, self.grid[0]
        weighted = (bands * self.weights(bands.real))[..., :lines].unflatten(0, (-1, len(self.centres)))
        laid = [
            functional.pad(weighted[:, index], (0, 0, centre, depth - centre))
            for index, centre in enumerate(self.centres)
        ]
        return torch.stack(laid).sum(0)[:, rows // 2 : rows // 2 + depth]


class EchoDeconvolution(Unrolled[Echoes, State]):
    """Deconvolve beamformed RF or IQ data, whose blur is still linear. This is not a medical device.

    In each band of depth, the speckle's spectrum gives the magnitude of the OTF. ADMM then minimises the
    misfit plus an ℓ1.5 prior that follows the local level, and what the prior removed is put back through a
    Wiener filter, which keeps the speckle whole. Speckle says nothing of the OTF's phase, so that is zero,
    unless the call's `psf` is a wire's echo from `psf_from_wire`. It needs no sampling rate, and keeps the
    speckle's level.

    Args:
        iterations: The steps of ADMM; 30 by default.
        bands: The most bands of depth, each with its own PSF. They are at least 48 samples apart.
        noise: The least noise that is allowed for, as a fraction of the spectrum's peak. Less sharpens more,
            and amplifies clutter. More is used where the spectrum shows it.
        strength: A factor on the prior. More narrows points and makes the speckle sparser.
        learnable: Make the noise, the strength and each step's coupling parameters.
        recompute: Recompute the steps in the backward pass instead of storing them.

    Raises:
        ValueError: In a call, the data are not echoes; see `to_iq`.

    Shape:
        - Input: `(..., depth, line)`, real or complex, before scan conversion. Sum steered frames first.
        - psf: `(h, w)`, complex.
        - Output: the input's shape, complex; at baseband if the input was RF.
        - `solve(...).psf`: `(..., bands, 31, 31)`, without any wire's phase.

    References:
        - [Michailovich and Tannenbaum (2007)](https://doi.org/10.1109/TIP.2007.910179), for the PSF from
            speckle
        - [Alessandrini et al. (2011)](https://doi.org/10.1109/TUFFC.2011.2092), for the prior

    Examples:
        The width of a wire in speckle, before and after:

        >>> import torchdeblur as td
        >>> parts = td.simulate.gaussian_noise(torch.zeros(2, 112, 112), sigma=1, seed=0)
        >>> parts[0, 56, 56] = 200
        >>> iq = torch.complex(*td.simulate.blur(parts, td.psf.gaussian(2.0)))
        >>> before, after = (td.metrics.point_width(one, (48, 48)) for one in (iq, EchoDeconvolution()(iq)))
        >>> bool((before > 1.3 * after).all())
        True
    """

    capabilities = Capabilities(
        psf_use="optional", takes_echoes=True, estimates_psf=True, weighs_pixels=False, takes_start=False
    )
    usual_iterations = 30

    def __init__(
        self,
        iterations: Iterations = "auto",
        *,
        bands: int = 4,
        noise: float = 0.05,
        strength: float = 1.0,
        learnable: bool = False,
        recompute: bool = False,
    ) -> None:
        super().__init__(iterations, learnable=learnable, recompute=recompute)
        self.bands = whole_number("bands", bands)
        self.noise = self.constant(positive("noise", noise))
        self.strength = self.constant(positive("strength", strength))
        self.coupling = self.constant(3.0, each_step=True)

    def init(self, problem: Echoes) -> State:
        fitted = problem.wiener * problem.spectrum
        return State(fitted, ifft2(fitted), torch.zeros_like(fitted))

    def step(self, problem: Echoes, state: State, index: int) -> State:
        ratio = self.coupling(problem.noise, index)
        coupling, threshold = ratio * problem.noise, problem.threshold * (self.coupling.setting / ratio)
        pulled = root(problem.squared) * problem.spectrum + coupling * fft2(state.shrunk - state.multiplier)
        fitted = pulled / (problem.squared + coupling)
        moved = ifft2(fitted) + state.multiplier
        # The proximal operator of |x|^1.5.
        size = 4 * root(power(moved))
        shrunk = moved * (size / (threshold + (threshold.square() + size).sqrt()).square())
        return State(fitted, shrunk, moved - shrunk)

    def estimate(self, problem: Echoes, state: State) -> Tensor:
        refilled = state.fitted + problem.wiener * (problem.spectrum - root(problem.squared) * state.fitted)
        return ifft2(refilled) * root(
            total(problem.squared) / total(problem.squared * problem.wiener.square())
        )

    def prepare(self, call: Call) -> Setup | Result:
        """The frames at baseband, cut into bands, each with the OTF that its speckle shows."""
        if any(value is not None for value in (call.sigma, call.mask, call.background)):
            raise InputError(
                "EchoDeconvolution takes no sigma, mask or background; set its noise, or zero the samples"
            )
        data = to_iq(call.y)
        axes, bands = data.shape[:-2], _Bands.of(data.shape[-2], data.shape[-1], self.bands)
        if not data.numel():
            return Result(data, None, torch.full(axes, self.steps, device=data.device))
        frames = data.reshape(-1, *bands.shape)
        scale = largest(frames.abs()).detach().clamp_min(torch.finfo(frames.real.dtype).tiny)
        problem = self._problem(frames / scale, bands, call.psf)
        return Setup(call, tuple(axes), self.steps, self.steps_reason, problem, (bands, scale))

    def finish(self, setup: Setup, run: Run) -> Result:
        """The blended bands, and the PSF of each."""
        kernels = ifft2(root(setup.problem.squared)).roll((_KERNEL // 2,) * 2, (1, 2))[:, :_KERNEL, :_KERNEL]
        return run.result(self._image(setup, run.state), kernels.reshape(*setup.axes, -1, _KERNEL, _KERNEL))

    def _image(self, setup: Setup, state: State) -> Tensor:
        bands, scale = setup.context
        return (scale * bands.blend(self.estimate(setup.problem, state))).reshape(*setup.axes, *bands.shape)

    def _problem(self, frames: Tensor, bands: _Bands, wire: Any) -> Echoes:
        cell = spectra.cell_of(frames)
        flat, each = bands.cut(spectra.flattened(frames, cell)), cell.repeat_interleave(len(bands.centres), 0)
        squared = spectra.psf_power(flat * root(bands.weights(flat.real)), each)
        spectrum = fft2(bands.cut(frames))
        if wire is not None:
            spectrum = spectrum * _phase_of(wire, spectrum).conj()
        # The geometric mean of the envelope, which a bright point hardly raises.
        floor = 1e-8 * spectra.mean(power(frames)) + TINY
        level = bands.cut((spectra.smoothed((power(frames) + floor).log(), 4 * cell) / 2).exp())
        threshold = self.strength(level) * root(level / root(spectra.mean(squared)))
        return Echoes(
            spectrum, squared, torch.maximum(spectra.noise_of(squared), self.noise(level)), threshold
        )


def _phase_of(wire: Any, like: Tensor) -> Tensor:
    """The phase of the spectrum of a wire's echo on a band's grid, as numbers of magnitude 1."""
    echo, (rows, columns) = as_echoes("psf", wire), like.shape[1:]
    if (
        echo.ndim != 2
        or not echo.is_complex()
        or (readable(echo) and not (echo.isfinite().all() and echo.any()))
    ):
        raise InputError(
            f"psf must be a wire's complex echo from psf_from_wire; got {echo.dtype} of {tuple(echo.shape)}"
        )
    # The transform is a product of matrices, since the echo may be larger than the grid.
    down, across = (
        torch.exp(
            -2j
            * torch.pi
            * torch.outer(torch.fft.fftfreq(n).to(like.real), torch.arange(size).to(like.real) - size // 2)
        )
        for n, size in zip((rows, columns), echo.shape, strict=True)
    )
    echo = echo.to(like)
    spectrum = down @ (echo / echo.abs().max()) @ across.T
    return spectrum / root(power(spectrum))
