"""What `torchdeblur demo` does: blur a photograph, restore it, and draw both with their scores."""

from pathlib import Path

import pywt.data
import torch

from .. import io, metrics, psf, report, simulate
from .._utils.messages import note
from . import outputs
from .restoration import deblur

_BLUR_LENGTH, _BLUR_ANGLE = 15, 30
_PHOTONS = 10_000


def demonstrate(output: Path, overwrite: bool, device: str) -> None:
    """Write the blurred and the restored picture, and a figure of both, into a folder."""
    output.mkdir(parents=True, exist_ok=True)
    figure, *pictures = (output / name for name in ("before-after.png", "blurred.png", "restored.png"))
    outputs.check_outputs([figure, *pictures], [], overwrite)

    scene, kernel = torch.from_numpy(pywt.data.camera() / 255).float(), psf.motion(_BLUR_LENGTH, _BLUR_ANGLE)
    truth = simulate.visible(scene, kernel)
    blurred = simulate.poisson_noise(simulate.blur(scene, kernel), photons=_PHOTONS, seed=0)
    restored = deblur(blurred, kernel, device=device)

    panels = {"Original": truth}
    for name, image, path in zip(("Blurred", "Restored"), (blurred, restored), pictures, strict=True):
        scores = (
            f"PSNR {float(metrics.psnr(image, truth)):.1f} dB, SSIM {float(metrics.ssim(image, truth)):.3f}"
        )
        note(f"{name}: {scores}", "output")
        panels[f"{name}: {scores}"] = image
        io.write(path, image.clamp(0, 1))
    outputs.save_figure(figure, report.comparison(panels), overwrite)
    note(
        f"The same from the files: torchdeblur deblur {pictures[0]} "
        f"--psf motion:{_BLUR_LENGTH},{_BLUR_ANGLE} -o sharp.png",
        "output",
    )
