"""Which solver to use: by name, or the one that measures best on the kind of data."""

import difflib
import os
from dataclasses import replace
from typing import Any, NamedTuple

from torch import nn

from .._utils.errors import InputError, InputTypeError, option, option_name
from ..blind.qml import QML
from ..core import registry
from ..core.method import Method
from ..core.settings import keywords
from ..priors.denoiser import set_precision
from ..priors.sparsifier import Sparsifier
from ..serialization.checkpoint import load, pretrained
from ..solvers.total_variation import TotalVariation
from ..solvers.unrolled_net import NETWORK, UnrolledNet
from .options import FIELDS, Noise, RunOptions, side
from .scenes import SceneClass

_SPARSIFIERS = {"corner": "corner", "tv": "tv", "none": None}
_ALIASES = {"rl": "richardsonlucy", "tv": "totalvariation"} | dict.fromkeys(
    ("unrollednet", "unrolledgrey", "unrolledcolour"), NETWORK
)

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


def stated_choice(options: RunOptions, *, has_psf: bool) -> Choice | None:
    """The method that was named, or the one for no PSF; `None` if the data have to decide."""
    if options.psf_size and not has_psf:
        name = "kernel_size" if _key(options.method) == "qml" else "psf_size"
        options = replace(options, settings={**options.settings, name: side(options.psf_size)})
    if options.method not in (None, "auto"):
        choice = named_choice(options.method, options)
    elif has_psf:
        return None
    else:
        caveat = ", and a measurement is restored without the network" if options.measurement else ""
        choice = named_choice("blindmotion", options)._replace(reason=f"no PSF was given{caveat}")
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


def takes_network(found: SceneClass, options: RunOptions) -> bool:
    """Whether the network is the choice. In linear light, many photographs pass for a dark field."""
    photograph = found.scene == "photograph" or (found.scene == "objects" and bool(options.linear))
    return photograph and options.iterations == "auto" and not (options.measurement or found.counts)


def best_for(found: SceneClass, options: RunOptions) -> Choice:
    """The solver for one kind of data; `benchmarks/quality.py` holds the comparison behind it."""
    poisson = found.poisson if options.noise == "auto" else options.noise == "poisson"
    scene, settings = _SCENES[found.scene], options.settings
    noise: Noise = "poisson" if poisson else "gaussian"
    if found.scene == "photograph" and (options.measurement or found.counts):
        scene = "it is a measurement"
    if found.scene in ("points", "volume"):
        method, settings = "richardsonlucy", {"acceleration": "auto", **settings}
    elif found.scene == "sky":
        method = "cleanbeam"
    elif takes_network(found, options):
        method, settings = NETWORK, {"colour": found.colour, **settings}
        scene = f"it looks like a {'colour ' * found.colour}photograph"
        noise = options.noise if options.linear else noise
    else:
        method = "waveletwiener" if poisson or found.scene == "signal" else "boa"
    choice = named_choice(method, replace(options, noise=noise, settings=settings))
    return choice._replace(reason=f"{scene}, and its noise is {'Poisson-like' if poisson else 'Gaussian'}")


def _key(name: Any) -> str:
    return str(name).lower().replace("-", "").replace("_", "")


def _solver_class(key: str) -> Any:
    """The solver of single images that has this lower-case name, if there is one."""
    kind = registry.find({_key(name): name for name in registry.names()}.get(key, ""))
    fits = hasattr(kind, "usual_iterations") and not (kind.multi_frame or kind.takes_echoes)
    return kind if fits and key not in _ALIASES else None


def named_choice(method: Any, options: RunOptions) -> Choice:
    """The method that was asked for by name, path, class or instance."""
    if isinstance(method, Method):
        if options.settings or options.iterations != "auto":
            given = ", ".join(options.settings) or "iterations"
            raise InputTypeError(f"{given} cannot be given beside a method that is built already")
        return Choice(method, type(method).__name__.lower(), "it was asked for")
    if isinstance(method, type) and registry.find(method.__name__) is method:
        method = method.__name__
    if not isinstance(method, str | os.PathLike):
        raise InputTypeError(
            "method must be a name, a checkpoint's path, a solver or a registered class, got "
            f"{type(method).__name__}"
        )
    settings = dict(options.settings)
    if options.iterations != "auto":
        settings["iterations"] = options.iterations
    if isinstance(sparsifier := settings.get("sparsifier"), str | os.PathLike):
        settings["sparsifier"] = (
            _SPARSIFIERS[str(sparsifier)] if sparsifier in _SPARSIFIERS else load(sparsifier)
        )
    key = _ALIASES.get(_key(method), _key(method))
    if key == "blindmotion" and settings.get("solver") is None:
        shared: Any = {name: settings[name] for name in ("boundary", "recompute") if name in settings}
        if options.measurement:
            settings["solver"] = TotalVariation(**shared)
        else:
            settings["solver"] = _network(shared, options)
    if key == "qml" and settings.get("sparsifier", "corner") is not None:
        settings.setdefault("family", "auto")
    if kind := _solver_class(key):
        if options.noise != "auto" and "noise" in keywords(kind):
            settings["noise"] = options.noise
        solver = kind(**_known(settings, kind, key))
    elif key == NETWORK:
        solver = _network(settings, options)
    elif method in pretrained() or os.path.isfile(method):
        key, solver = str(method), _saved(method, settings).requires_grad_(False)
    else:
        names = ", ".join(
            [
                *filter(_solver_class, map(_key, registry.names())),
                *(name for name in pretrained() if name != "noise-rule"),
            ]
        )
        raise InputError(f"method must be one of {names}, or a checkpoint file, got {str(method)!r}")
    return Choice(solver, key, "it was asked for")


def _network(settings: dict[str, Any], options: RunOptions) -> nn.Module:
    """The shipped network, frozen. A picture in linear light has a camera's noise, unless told otherwise."""
    kind = "camera" if options.linear and options.noise == "auto" else options.noise
    noise = {} if kind == "auto" else {"noise": kind}
    network = load(NETWORK, **_known(settings, UnrolledNet, NETWORK), **noise).requires_grad_(False)
    set_precision(network, "auto")
    return network


def _known(settings: dict[str, Any], kind: type[nn.Module], method: str) -> dict[str, Any]:
    """`settings`, if the class takes them all. One that it does not is most often misspelt."""
    own = keywords(kind)
    for name in settings:
        if name not in own:
            close = difflib.get_close_matches(name, [*own, "psf", *FIELDS], 1)
            hint = f"did you mean {close[0]}?" if close and close[0] != name else f"it takes {', '.join(own)}"
            hint = f"it goes with {option('method', 'qml')}" if name in ("sparsifier", "family") else hint
            raise InputTypeError(f"{option_name(name)} is no setting of the method {method}; {hint}")
    return settings


def _saved(source: str | os.PathLike[str], settings: dict[str, Any]) -> nn.Module:
    """The solver in a checkpoint. A sparsifier stands for the `QML` that uses it, which gets the settings."""
    module = load(source)
    if isinstance(module, Sparsifier):
        return QML(sparsifier=module, **settings)
    return load(source, **settings) if settings else module
