"""A CUDA card: steps against bare FFTs and peers, whole calls, and layers. It needs no data.

On another device it makes a dry run at small sizes, whose figures mean nothing.
"""

import importlib.util
import warnings
from functools import partial

import pywt.data
import torch

import torchdeblur as td

from . import peers
from .measure import seconds, step_seconds, table

SOLVERS = {
    "`RichardsonLucy`": td.RichardsonLucy,
    '`acceleration="auto"`': partial(td.RichardsonLucy, acceleration="auto"),
    "`AALR`": td.AALR,
    "`AAMAPE`": td.AAMAPE,
    "`Wiener`": td.Wiener,
    "`TotalVariation`": td.TotalVariation,
    "`BOA`": td.BOA,
}
# The images or volumes in a batch, and then the frame.
SHAPES = ((1, 256, 256), (1, 2048, 2048), (64, 256, 256), (1, 64, 256, 256))


def case(shape, device):
    """Photon counts of a tiled photograph, and their PSF."""
    shape = shape if device == "cuda" else tuple(min(n, 24 if axis else 2) for axis, n in enumerate(shape))
    psf = td.psf.gaussian(1.5, 9, spatial_dims=len(shape) - 1, device=device)
    scene = torch.tensor(pywt.data.camera() / 255, dtype=torch.float32, device=device).repeat(5, 5)
    scene = scene[: shape[-2] + 8, : shape[-1] + 8].expand(shape[0], *(n + 8 for n in shape[1:]))
    return torch.poisson(2000 * td.simulate.blur(scene, psf).relu()) / 2000, psf


def canvas_of(y, psf):
    shape = td.operators.Canvas.around(y.shape[1:], psf.shape, "open").shape
    return y.new_ones(len(y), *shape)


def bare_ffts(canvas):
    axes = tuple(range(1, canvas.ndim))

    def run(steps):
        for _ in range(2 * steps):
            torch.fft.irfftn(torch.fft.rfftn(canvas, dim=axes), canvas.shape[1:], axes, "forward")

    return run


def cupy_rl(canvas):
    """Richardson-Lucy in place, with the scale in the OTF, on the same canvas."""
    import cupy

    axes, data = tuple(range(1, canvas.ndim)), cupy.asarray(canvas)
    transfer = cupy.fft.rfftn(data[:1], axes=axes) / data[0].size ** 2
    conjugate = transfer.conj()

    def filtered(values, response):
        spectrum = cupy.fft.rfftn(values, axes=axes)
        spectrum *= response
        return cupy.fft.irfftn(spectrum, canvas.shape[1:], axes, "forward")

    def run(steps):
        image = data.copy()
        for _ in range(steps):
            ratio = filtered(image, transfer)
            image *= filtered(cupy.divide(data, ratio, out=ratio), conjugate)

    return run


def steps(device):
    rows = {name: [] for name in (*SOLVERS, "CuPy's Richardson-Lucy", "DeepInverse's `MLEM`")}
    for shape in SHAPES:
        y, psf = case(shape, device)
        jobs = [lambda n, make=make, y=y, psf=psf: make(n).to(device)(y, psf) for make in SOLVERS.values()]
        has_cupy = device == "cuda" and importlib.util.find_spec("cupy")
        jobs += [cupy_rl(canvas_of(y, psf)) if has_cupy else None, peers.deepinv_rl(y, psf)]
        for cells, job in zip(rows.values(), jobs, strict=True):
            ours, bare = step_seconds(job, bare_ffts(canvas_of(y, psf))) if job else (None, None)
            cells.append(f"{ours / bare:.1f}×" if job else "–")
    header = ["A step against four bare FFTs", *("×".join(map(str, shape)) for shape in SHAPES)]
    return table(header, [[name, *cells] for name, cells in rows.items()])


def busy_seconds(job, device):
    """The time that the card spends in kernels during a job."""
    if device != "cuda":
        return 0
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CUDA]) as profile:
        job()
        torch.cuda.synchronize()
    return sum(event.self_device_time_total for event in profile.key_averages()) / 1e6


def calls(device):
    rows = []
    for shape in SHAPES:
        job = partial(td.deblur, *case(shape, device))
        (whole,) = seconds(job)
        rows.append(
            ["×".join(map(str, shape)), f"{1e3 * whole:.0f}", f"{busy_seconds(job, device) / whole:.0%}"]
        )
    return table(["`td.deblur` with no settings", "Milliseconds", "The card is busy"], rows)


def layers(device):
    y, psf = case((32, 128, 128), device)
    rows = []
    for name, solver in {
        "`Wiener(5)`": td.Wiener(5),
        "`AALR(10)`": td.AALR(10),
        "`BOA(5)`": td.BOA(5),
    }.items():
        layer = partial(td.Deconvolution(solver, psf).to(device), y.requires_grad_())
        times = seconds(layer, lambda layer=layer: layer().square().sum().backward())
        rows.append([name, *(f"{1e3 * one:.1f}" for one in times)])
    return table(["A layer on 32×128², in milliseconds", "Forward", "Forward and backward"], rows)


def run(device):
    with warnings.catch_warnings(action="ignore"):
        with torch.no_grad():
            parts = [steps(device), calls(device)]
        parts.append(layers(device))
    if device != "cuda":
        return (
            "No card has been measured. `python -m benchmarks card --device cuda --write` fills this section."
        )
    return "\n\n".join([f"On {torch.cuda.get_device_name()}.", *parts])
