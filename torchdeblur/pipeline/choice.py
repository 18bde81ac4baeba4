"""Which solver to use: by name, or the one that measures best on the kind of data."""

import difflib
import os
from collections import Counter
from typing import Any, NamedTuple, get_args

from torch import Tensor, nn

from .._utils.checks import flag, one_of
from .._utils.errors import InputError, InputTypeError
from ..blind.qml import QML
from ..core import registry
from ..core.inputs import prepare_inputs
from ..core.method import Method
from ..core.settings import keywords
from ..core.unrolled import Iterations
from ..priors.sparsifier import Sparsifier
from ..serialization.checkpoint import load, pretrained
from ..solvers.total_variation import TotalVariation
from ..solvers.unrolled_net import CAMERA_GREY, COLOUR, GREY, UnrolledNet
from .options import Noise, Options, side
from .scenes import SceneClass, classify_scenes, is_colour

_SPARSIFIERS = {"corner": "corner", "tv": "tv", "none": None}
_ALIASES = {"rl": "richardsonlucy", "tv": "totalvariation", "unrollednet": "unrolled"}
_NETWORKS = {name.replace("-", ""): name for name in (GREY, CAMERA_GREY, COLOUR)}

_SCENES = {
    "photograph": "it looks like a photograph",
    "points": "it holds points on a dark field, whose flux must be kept",
    "objects": "it holds objects on a dark field, where no detail should be invented",
    "volume": "it is a volume",
    "signal": "it is a 1-D signal",
    "signed": "it has values well below zero",
    "sky": "its sky was subtracted, where noise must not become flux",
}


class Choice(NamedTuple):
    """A solver that is ready to call, the name that `method` knows it by, and why it was chosen."""

    solver: Any
    method: str
    reason: str


class Request(NamedTuple):
    """What the caller has said about the solver; see `choose`."""

    noise: Noise
    iterations: Iterations
    measurement: bool
    settings: dict[str, Any]
    linear: bool = False
    astronomical: bool = False

    @staticmethod
    def of(noise: Noise, iterations: Iterations, measurement: bool, settings: dict[str, Any]) -> "Request":
        """The request, checked."""
        return Request(
            one_of("noise", noise, get_args(Noise)), iterations, flag("measurement", measurement), settings
        )

    @staticmethod
    def from_options(options: Options, measurement: bool, psf: Any) -> "Request":
        """The request in the options of `restore`."""
        settings = dict(options.settings)
        if isinstance(sparsifier := settings.get("sparsifier"), str | os.PathLike):
            settings["sparsifier"] = (
                _SPARSIFIERS[str(sparsifier)] if sparsifier in _SPARSIFIERS else load(sparsifier)
            )
        if options.psf_size and psf is None:
            settings["kernel_size" if str(options.method).lower() == "qml" else "psf_size"] = side(
                options.psf_size
            )
        return Request(options.noise, options.iterations, measurement, settings, bool(options.linear))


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
    """The one solver that suits most samples of `y`, on its device. `td.deblur` judges each in the same way.

    Args:
        y: The blurred images, with the batch axes first.
        psf: Their PSF; without one, the choice is a blind solver.
        method: A lower-case class name, a shipped checkpoint or a checkpoint's path, to settle the choice.
        noise: Whether the noise grows with the intensity; found from `y` by default. It bears on
            the choice for a given PSF, and on `method="unrolled"`.
        iterations: A count, which also rules out the network, whose count is fixed by its training.
        mask: True where a pixel is valid.
        measurement: The data are measurements, whatever they look like: never choose the network.
        **settings: More keywords for the solver's constructor.

    Returns:
        The `solver`, the name that `method` knows it by, and the `reason` for the choice.

    Shape:
        `y` and `psf` are as for a solver.

    Examples:
        >>> import torch, torchdeblur as td
        >>> choice = td.choose(torch.ones(12, 12, 12), td.psf.gaussian(1, spatial_dims=3))
        >>> choice.method, choice.reason
        ('richardsonlucy', 'it is a volume, and its noise is Gaussian')
    """
    request = Request.of(noise, iterations, measurement, settings)
    choice = settled_choice(method, psf is not None, request)
    if choice is None:
        batch, layout = prepare_inputs(y, psf, settings.get("spatial_dims"), mask=mask)
        common = Counter(classify_scenes(batch)).most_common(1)
        found = common[0][0] if common else SceneClass("signal", False)
        colour = layout.axes[-1:] == (3,) and is_colour(batch)
        choice = best_for(found._replace(colour=colour), request)
    return choice._replace(solver=choice.solver.to(y.device))


def settled_choice(method: Any, has_psf: bool, request: Request) -> Choice | None:
    """The method that was named, or the one for no PSF; `None` if the data have to decide."""
    if method not in (None, "auto"):
        choice = named_choice(method, request)
    elif not has_psf:
        reason = (
            "no PSF was given" + ", and a measurement is restored without the network" * request.measurement
        )
        choice = named_choice("blindmotion", request)._replace(reason=reason)
    else:
        return None
    use = getattr(choice.solver, "psf_use", None)
    if use is None or choice.solver.multi_frame or choice.solver.takes_echoes:
        kind = type(choice.solver).__name__
        raise InputError(f"method {choice.method} holds a {kind}, which does not deblur a single image")
    if use == "never" and has_psf:
        raise InputError(
            f"method {choice.method} has or finds its own PSF, and cannot use the psf that was given"
        )
    if use == "required" and not has_psf:
        raise InputError(f"method {choice.method} needs a PSF, and no psf was given")
    return choice


def takes_network(found: SceneClass, request: Request) -> bool:
    """Whether the network is the choice. In linear light, many photographs pass for a dark field."""
    photograph = found.scene == "photograph" or (found.scene == "objects" and request.linear)
    return photograph and request.iterations == "auto" and not request.measurement


def best_for(found: SceneClass, request: Request) -> Choice:
    """The solver for one kind of data; `benchmarks/quality.py` holds the comparison behind it."""
    poisson = found.poisson if request.noise == "auto" else request.noise == "poisson"
    scene, settings = _SCENES[found.scene], request.settings
    noise: Noise = "poisson" if poisson else "gaussian"
    if found.scene == "photograph" and request.measurement:
        scene = "it is a measurement"
    if found.scene in ("points", "volume"):
        method, settings = "richardsonlucy", {"acceleration": "auto"} | settings
    elif found.scene == "sky":
        method = "cleanbeam"
    elif takes_network(found, request):
        grey = CAMERA_GREY if request.linear else GREY
        method, scene = COLOUR if found.colour else grey, _SCENES["photograph"]
        noise = request.noise if request.linear else noise
    else:
        method = "waveletwiener" if poisson or found.scene == "signal" else "boa"
    choice = named_choice(method, request._replace(noise=noise, settings=settings))
    return choice._replace(reason=f"{scene}, and its noise is {'Poisson-like' if poisson else 'Gaussian'}")


def _key(name: Any) -> str:
    return str(name).lower().replace("-", "").replace("_", "")


def _solver_class(key: str) -> Any:
    """The solver of single images that has this lower-case name, if there is one."""
    kind = registry.find({_key(name): name for name in registry.names()}.get(key, ""))
    fits = hasattr(kind, "usual_iterations") and not (kind.multi_frame or kind.takes_echoes)
    return kind if fits and key not in _ALIASES else None


def named_choice(method: Any, request: Request) -> Choice:
    """The method that was asked for by name, path, class or instance."""
    if isinstance(method, Method):
        if request.settings or request.iterations != "auto":
            given = ", ".join(request.settings) or "iterations"
            raise InputTypeError(f"{given} cannot be given beside a method that is built already")
        return Choice(method, type(method).__name__.lower(), "it was asked for")
    if isinstance(method, type) and registry.find(method.__name__) is method:
        method = method.__name__
    if not isinstance(method, str | os.PathLike):
        raise InputTypeError(
            "method must be a name, a checkpoint's path, a solver or a registered class, got "
            f"{type(method).__name__}"
        )
    settings = request.settings | ({} if request.iterations == "auto" else {"iterations": request.iterations})
    key = _ALIASES.get(_key(method), _key(method))
    if key == "blindmotion" and settings.get("solver") is None:
        shared: Any = {name: settings[name] for name in ("boundary", "recompute") if name in settings}
        if request.measurement:
            settings["solver"] = TotalVariation(**shared)
        elif request.linear:
            settings["solver"] = _network(CAMERA_GREY, shared, request)
            if settings.get("colour_solver") is None:
                settings["colour_solver"] = _network(COLOUR, shared, request)
    if kind := _solver_class(key):
        if request.noise != "auto" and "noise" in keywords(kind):
            settings["noise"] = request.noise
        solver = kind(**_known(settings, kind, key))
    elif key in _NETWORKS:
        key, solver = _NETWORKS[key], _network(_NETWORKS[key], settings, request)
    elif method in pretrained() or os.path.isfile(method):
        key, solver = str(method), _saved(method, settings).requires_grad_(False)
    else:
        names = ", ".join([*filter(_solver_class, map(_key, registry.names())), *pretrained()])
        raise InputError(f"method must be one of {names}, or a checkpoint file, got {str(method)!r}")
    return Choice(solver, key, "it was asked for")


def _network(name: str, settings: dict[str, Any], request: Request) -> nn.Module:
    """A shipped network, frozen. A picture in linear light has a camera's noise, unless told otherwise."""
    kind = "camera" if request.linear and request.noise == "auto" else request.noise
    noise = {} if kind == "auto" else {"noise": kind}
    return load(name, **_known(settings, UnrolledNet, name), **noise).requires_grad_(False)


def _known(settings: dict[str, Any], kind: type[nn.Module], method: str) -> dict[str, Any]:
    """`settings`, if the class takes them all. One that it does not is most often misspelt."""
    own = keywords(kind)
    for name in settings:
        if name not in own:
            close = difflib.get_close_matches(name, [*own, "psf", *Options.names()], 1)
            hint = f"did you mean {close[0]}?" if close and close[0] != name else f"it takes {', '.join(own)}"
            hint = "it goes with --method qml" if name in ("sparsifier", "family") else hint
            raise InputTypeError(f"{name} is no setting of the method {method}; {hint}")
    return settings


def _saved(source: str | os.PathLike[str], settings: dict[str, Any]) -> nn.Module:
    """The solver in a checkpoint. A sparsifier stands for the `QML` that uses it, which gets the settings."""
    module = load(source)
    if isinstance(module, Sparsifier):
        return QML(sparsifier=module, **settings)
    return load(source, **settings) if settings else module
