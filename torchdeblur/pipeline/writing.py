"""The last stage: the result in the source's order and units, with its errors, and the files of it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import io
from .._utils.conversions import as_tensor
from .._utils.messages import note
from ..core.result import Result
from ..operators.binned import interpolated
from ..psf.forms import as_form
from . import outputs, psf_files
from .analysis import Analysis
from .diagnosis import draw
from .inspection.missing import psf_reach, with_gaps
from .opening import Request
from .plan import Plan
from .psf_sources import MicroscopeModel
from .result import Restored
from .target import shown
from .uncertainty import Uncertainty, measure_uncertainty

# The options and settings that an output lists, beside the method, the count and the PSF.
_RECORDED = (
    "psf_oversampling psf_raw psf_size psf_grid sample_index depth vectorial noise sigma boundary "
    "sparsifier family background read_noise gain saturation linear skew target_psf"
)


def deliver(
    request: Request, analysis: Analysis, plan: Plan, result: Result, receipt: str | None = None
) -> tuple[Any, Restored]:
    """The caller's pixels, and a record that lacks only them and the notes. The output gets any receipt."""
    options, arranged, observation = request.options, request.arranged, analysis.observation
    factors = [factor * options.oversample for factor in observation.psf.factors]

    def for_caller(image: Any) -> Any:
        image = analysis.restored(image, plan.strength)
        if options.oversample > 1:
            image = interpolated(as_tensor("result", image[...]), [options.oversample] * observation.dims)
        image = request.sensor.undone(image, arranged, factors)
        if options.keep_nan or analysis.has_gaps:
            reach = [0 if options.keep_nan else options.oversample * n for n in psf_reach(observation)]
            image = with_gaps(image, arranged, factors, reach)
        return arranged.restored(image, factors)

    pixels, template, uncertainty = for_caller(result.image), request.template, None
    if plan.target and "fits_header" in template.metadata:
        header = template.metadata["fits_header"].copy()
        header["TARGFWHM"] = (plan.target[-1] * factors[-1], "[pixel] FWHM of the target PSF")
        template = replace(template, metadata={**template.metadata, "fits_header": header})
    if options.errors:
        labels = arranged.labels.replace("V", "")
        space = sorted(labels.index(axis) for axis in "ZYX"[-observation.dims :])
        uncertainty = measure_uncertainty(observation, plan, pixels, for_caller, space, options)
        if (line := arranged.geometry.line) and line.step:
            # A table of errors has its spectrum's x and other columns.
            restored = np.isin(np.indices(pixels.shape)[1 - line.axis], line.spectra)
            table = as_tensor("result", pixels).detach().cpu().numpy()
            uncertainty = uncertainty._replace(deviation=np.where(restored, uncertainty.deviation, table))
    if options.written:
        _write(request, template.with_data(pixels), analysis, plan, result, uncertainty, receipt)

    done = Restored(
        template,
        result.psf,
        plan.method,
        int(plan.counts.max(initial=0)),
        reason=result.reason,
        counts=result.iterations,
        plan=plan,
    )
    if plan.gains is not None and np.isfinite(plan.gains).any():
        done = replace(done, expected_gain=float(np.nanmean(plan.gains)))
    if plan.target:
        done = replace(done, target_fwhm=plan.target[0] if np.ptp(plan.target) < 1e-3 else plan.target)
    if uncertainty:
        done = replace(done, errors=template.with_data(uncertainty.deviation), noise_draws=uncertainty.draws)
    if torch.is_tensor(pixels):
        return pixels, done
    if options.output is None:
        return np.asarray(pixels), done
    # The store of tiles is about to go, so the result is the file, with the axes in the file's order.
    written = io.read(options.output, lazy=True)
    return written.data, replace(done, image=written)


def _write(
    request: Request,
    image: io.Image,
    analysis: Analysis,
    plan: Plan,
    result: Result,
    uncertainty: Uncertainty | None,
    receipt: str | None,
) -> None:
    options, record = request.options, _record(request, plan)
    steps = record["iterations"]
    if options.output:
        outputs.save_image(options, image, request.template, {**record, "receipt": receipt})
        note(f"Wrote {options.output} (iterations: {steps})", "output")
    if options.errors_path and uncertainty:
        factors = ", ".join(
            f"{factor:.3g} at radius {radius}" for radius, factor in uncertainty.factors.items()
        )
        about = {
            "errors": f"standard deviation, from {options.error_draws} draws",
            "aperture factors": factors or None,
        }
        errors, settings = image.with_data(uncertainty.deviation), outputs.recorded({**record, **about})
        io.write(options.errors_path, errors, settings=settings, overwrite=options.overwrite)
        note(f"Wrote {options.errors_path}", "output")
        if factors:
            note(
                f"On the sky, an aperture's error is the root of its summed variances times {factors}",
                "output",
            )
    if options.save_psf:
        # A skewed stack's PSF lies on the grid of the data.
        spacing = (request.arranged.source.image if options.skew else image).spacing
        kernels = psf_files.as_image(as_form(result.psf, analysis.observation.dims), spacing)
        psf_files.save_psf(options.save_psf, kernels, record, options.overwrite)
    if options.report:
        path = request.arranged.source.path
        title = f"{f'{path.name}: ' if path else ''}{plan.method}, iterations: {steps}"
        title = ". ".join([title, *(analysis.defects.sentences if analysis.defects else ())])
        outputs.save_figure(
            options.report, draw(analysis.observation, request, result, title), options.overwrite
        )


def _record(request: Request, plan: Plan) -> Mapping[str, Any]:
    """What the outputs say of the run. Arrays are left out, and so are folders, which are private."""
    options, least, most = request.options, plan.counts.min(), plan.counts.max()
    values = {name: getattr(options, name, options.settings.get(name)) for name in _RECORDED.split()}
    models = [one.spelled_out(request.arranged) for one in request.psfs if isinstance(one, MicroscopeModel)]
    return {
        "method": Path(plan.method).name,
        "iterations": str(most) if least == most else f"{least} to {most}",
        "psf": " ".join(Path(one.text).name for one in request.psfs) or "found from the image",
        "optics": " ".join(models) or None,
        **{
            name: Path(value).name if isinstance(value, str | Path) else value
            for name, value in values.items()
            if isinstance(value, str | Path | int | float | tuple) and value is not False
        },
        "target_fwhm": plan.target and shown(plan.target),
    }
