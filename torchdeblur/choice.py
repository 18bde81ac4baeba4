"""Which solver to use: by name, or the one that measures best on the kind of data."""

import os
from collections import Counter
from typing import Any, Literal, NamedTuple

from torch import Tensor, nn

import torchdeblur as td

from .checks import one_of
from .core.entry import enter
from .core.unrolled import Iterations
from .survey import Survey, survey

Noise = Literal["auto", "poisson", "gaussian"]

_WITH_PSF = "RichardsonLucy AALR MAPE AAMAPE WaveletWiener Wiener TotalVariation BOA BlindRichardsonLucy"
_BLIND = "QML BlindMotion"
_CLASSES = {name.lower(): name for name in f"{_WITH_PSF} {_BLIND}".split()}
_ALIASES = {"rl": "richardsonlucy", "tv": "totalvariation", "unrollednet": "unrolled"}

# The names that `method` takes, besides those of checkpoints. Hyphens and underscores in them are ignored.
METHODS = (*_CLASSES, "unrolled")

_SCENES = {
    "photograph": "it looks like a photograph",
    "points": "it holds points on a dark field, whose flux must be kept",
    "objects": "it holds objects on a dark field, where no detail should be invented",
    "volume": "it is a volume",
    "signal": "it is a 1-D signal",
    "signed": "it has values well below zero",
}


class Choice(NamedTuple):
    """A solver that is ready to call, the name that `method` knows it by, and why it was chosen."""

    solver: Any
    method: str
    reason: str


def choose(
    y: Tensor,
    psf: Any = None,
    *,
    method: str | os.PathLike[str] | None = None,
    noise: Noise = "auto",
    iterations: Iterations = "auto",
    mask: Tensor | None = None,
    measurement: bool = False,
    **settings: Any,
) -> Choice:
    """The one solver that suits most samples of `y`, on its device. `td.deblur` chooses in the same way.

    Args:
        y: The blurred images, with the batch axes first.
        psf: Their PSF; without one, the choice is a blind solver.
        method: A lower-case class name, a shipped checkpoint or a checkpoint's path, to settle the choice.
        noise: Whether the noise grows with the intensity; found from `y` by default.
        iterations: A count, which also rules out the network, whose count is fixed by its training.
        mask: True where a pixel is valid.
        measurement: The data are measurements, whatever they look like: never choose the network.
        **settings: More keywords for the solver's constructor.
    """
    one_of("noise", noise, ("auto", "poisson", "gaussian"))
    if psf is None or method not in (None, "auto"):
        name = "blindmotion" if method in (None, "auto") else method
        choice = _named(name, noise, iterations, settings)
        _require_fit(choice, psf)
        reason = "no PSF was given" if name is not method else choice.reason
        return Choice(choice.solver.to(y.device), choice.method, reason)
    batch, _ = enter(y, psf, settings.get("spatial_dims"), mask=mask)
    common = Counter(survey(batch)).most_common(1)
    found = common[0][0] if common else Survey("signal", False)
    choice = best_for(found, noise, iterations, measurement, settings)
    return choice._replace(solver=choice.solver.to(y.device))


def best_for(
    found: Survey, noise: Noise, iterations: Iterations, measurement: bool, settings: dict[str, Any]
) -> Choice:
    """The solver for one kind of data; `benchmarks/quality.py` holds the comparison behind it."""
    poisson = found.poisson if noise == "auto" else noise == "poisson"
    scene = _SCENES[found.scene] if not measurement or found.scene != "photograph" else "it is a measurement"
    reason = f"{scene}, and its noise {'is Poisson-like' if poisson else 'is Gaussian'}"
    if found.scene in ("points", "volume"):
        method, settings = "richardsonlucy", {"acceleration": "auto"} | settings
    elif found.scene == "photograph" and iterations == "auto" and not measurement:
        method = "unrolled"
    else:
        method = "waveletwiener" if poisson or found.scene == "signal" else "boa"
    solver = _named(method, "poisson" if poisson else "gaussian", iterations, settings).solver
    return Choice(solver, method, reason)


def _named(method: Any, noise: Noise, iterations: Iterations, settings: dict[str, Any]) -> Choice:
    if not isinstance(method, str | os.PathLike):
        raise TypeError(f"method must be a name or a checkpoint's path, got {type(method).__name__}")
    if iterations != "auto":
        settings = settings | {"iterations": iterations}
    key = str(method).lower().replace("-", "").replace("_", "")
    key = _ALIASES.get(key, key)
    if key in _CLASSES:
        return Choice(getattr(td, _CLASSES[key])(**settings), key, "it was asked for")
    if key == "unrolled":
        method, settings = key, settings | ({"noise": noise} if noise != "auto" else {})
    elif method not in td.pretrained() and not os.path.isfile(method):
        names = ", ".join(dict.fromkeys([*METHODS, *td.pretrained()]))
        raise ValueError(f"method must be one of {names}, or a checkpoint file, got {str(method)!r}")
    module: nn.Module = td.load(method)
    if isinstance(module, td.Sparsifier):
        module = td.QML(sparsifier=module, **settings)
    elif settings:
        module = td.load(method, **settings)
    return Choice(module.requires_grad_(False), str(method), "it was asked for")


def _require_fit(choice: Choice, psf: Any) -> None:
    kind = type(choice.solver).__name__
    if kind in _BLIND.split() or kind == "Deconvolution":
        if psf is not None:
            raise ValueError(
                f"method {choice.method} has or finds its own PSF, and cannot use the psf that was given"
            )
    elif kind not in (*_WITH_PSF.split(), "UnrolledNet"):
        raise ValueError(f"method {choice.method} holds a {kind}, which does not deblur a single image")
    elif psf is None:
        raise ValueError(f"method {choice.method} needs a PSF, and no psf was given")
