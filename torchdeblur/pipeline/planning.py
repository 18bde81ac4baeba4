"""The third stage: from the analysis to a `Plan`."""

from collections import Counter
from dataclasses import replace

import numpy as np

from .._utils.errors import option, option_name
from .._utils.messages import note, warn
from ..core.method import Method
from ..core.solver import Options
from ..solvers.wiener import Wiener
from .analysis import Analysis
from .calibration import Each, calibrate
from .choice import Choice, best_for, takes_network
from .floors import find_floor
from .judgement import advised
from .observation import Observation
from .opening import Request
from .options import RunOptions
from .plan import Plan
from .scenes import SceneClass, commonest, is_colour
from .target import choice_for_target
from .windows import evenly_spaced

# The count of a series is the median of this many of its samples' own.
_PILOTS = 3


def make_plan(request: Request, analysis: Analysis) -> Plan:
    """Each sample's solver, noise level and strength."""
    observation, options, judged = analysis.observation, request.options, analysis.judged
    if options.has_target:
        return _plan_for_target(request, analysis)
    plan = _plan_of(
        analysis.choices or ([request.choice] if request.choice else _by_scene(analysis, options)), analysis
    )
    if judged is None or plan.choices[0].solver.estimates_psf:
        return plan
    return advised(plan, observation, judged, whole=_sets_strength(options, observation, plan))


def _plan_of(choices: list[Choice], analysis: Analysis, target: tuple[float, ...] | None = None) -> Plan:
    observation = analysis.observation
    distinct = {one: index for index, one in enumerate(dict.fromkeys(choices))}
    assignment = np.resize([distinct[choice] for choice in choices], observation.axes)
    strength = np.resize(1.0 if observation.strength is None else observation.strength, observation.axes)
    plan = Plan(
        tuple(distinct),
        assignment,
        np.zeros_like(assignment),
        strength,
        observation.sigma,
        target,
        analysis.gains,
    )
    _note_methods(plan, observation)
    return plan


def _plan_for_target(request: Request, analysis: Analysis) -> Plan:
    """A target is no sharp scene, so no gain is predicted. The rule's noise level bears on its width."""
    observation, options = analysis.observation, request.options
    if analysis.judged is not None:
        zeros = np.zeros(observation.axes, int)
        linear = Plan((Choice(Wiener(), "", ""),), zeros, zeros, zeros + 1.0, observation.sigma)
        observation = replace(
            observation, sigma=advised(linear, observation, analysis.judged, whole=True, warns=False).sigma
        )
    choice, target = choice_for_target(observation, request.choice, options, request.arranged)
    return _plan_of([choice], replace(analysis, observation=observation), target)


def _sets_strength(options: RunOptions, observation: Observation, plan: Plan) -> bool:
    """Whether a solver's result has to stand as it is: it was tuned, or lies on another grid."""
    return bool(
        observation.sigma is not None
        or observation.is_weighted
        or observation.start is not None
        or observation.result_shape != observation.y.shape
        or any(choice.solver.iterations != "auto" for choice in plan.choices)
        or options.settings.keys() - Options.__annotations__.keys()
        or isinstance(options.method, Method)
    )


def _by_scene(analysis: Analysis, options: RunOptions) -> list[Choice]:
    observation, scenes = analysis.observation, list(analysis.scenes)
    if observation.channels == 3 and observation.dims == 2:
        # The three channels vote together, through any planes or time points.
        uniform = replace(observation, sigma=None, labels=observation.labels[:-1] + "S")
        for members in uniform.series("MTZS"):
            common, images = commonest([scenes[sample] for sample in members]), members.reshape(-1, 3)
            if common and takes_network(common, options) and is_colour(uniform, images[len(images) // 2]):
                for sample in members:
                    scenes[sample] = common._replace(colour=True)
    # A sample with no valid pixel joins the first solver, which warns of it.
    first = next(filter(None, scenes), SceneClass("signal", False))
    best = {scene: best_for(scene, options) for scene in {first, *filter(None, scenes)}}
    return [best[scene or first] for scene in scenes or [None]]


def _note_methods(plan: Plan, observation: Observation) -> None:
    for samples in observation.files():
        each = [plan.choices[index][1:] for index in plan.assignment.flat[samples]]
        used = Counter(each or [plan.choices[0][1:]])
        for (method, reason), count in used.items():
            which = f" for {count} of {len(samples)}" if len(used) > 1 else ""
            own = samples[[one == (method, reason) for one in each]]
            note(f"Method: {method}{which}, because {reason}", "method", observation.indices(own))
        methods = list(dict.fromkeys(method for method, _ in used))
        if len(methods) > 1 and "Q" in observation.labels[observation.joined :]:
            warn(
                f"the samples were restored by different methods ({', '.join(methods)}), and cannot be "
                f"compared; if they are a series, give {option_name('method')}, or label it, as with "
                f"{option('axes', 'TYX')}",
                "method",
                observation.indices(samples),
            )


def with_floor(plan: Plan, analysis: Analysis, options: RunOptions, each: Each) -> Plan:
    """The plan with a floor for the scenes that are light on a background. A named method has none."""
    data = analysis.observation
    if not (analysis.scenes and options.inspect and data.is_readable and data.result_shape == data.y.shape):
        return plan
    scenes = [
        one.scene if one and strength and not takes_network(one, options) else None
        for one, strength in zip(analysis.scenes, plan.strength.flat, strict=True)
    ]
    told = np.array([one.solver.capabilities.family == "poisson" for one in plan.choices])[plan.assignment]
    return replace(plan, floor=find_floor(data, scenes, told.ravel(), each))


def with_series_counts(plan: Plan, observation: Observation, each: Each) -> Plan:
    """The plan with one count for all planes and time points of a channel, so that they can be compared."""
    observation, counts = replace(observation, sigma=plan.sigma, floor=plan.floor), plan.counts.flatten()
    stopping = plan.stops_itself()
    for members in observation.series("MTZ"):
        if (
            len(members) < 2
            or not stopping[members[0]]
            or counts[members[0]]
            or not plan.strength.flat[members[0]]
        ):
            continue
        solver = plan.solver(plan.assignment.flat[members[0]])
        size = solver.channel_count((1, observation.channels))
        pilots = [(0, first + np.arange(size)) for first in evenly_spaced(members, _PILOTS)]
        found = [
            int(one.iterations.max()) for one in calibrate(observation, [solver], pilots, each)[0] if one
        ]
        counts[members[:, None] + np.arange(size)] = np.median(found or [0])
    for samples in observation.files():
        if len(counted := samples[counts[samples] > 0]):
            message = (
                "All planes and time points of a channel take one count, from pilot runs on a few of them"
            )
            note(message, "method", observation.indices(counted))
    return replace(plan, counts=counts.reshape(observation.axes))
