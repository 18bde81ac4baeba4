"""Trains the stopping rule: `python -m torchdeblur.training.stopping PICTURES stop_rule.safetensors`.

Each case is run well past its best step. The rule learns whether that step has been reached, and a mistake
counts by the dB that the next step gains or loses.
"""

import argparse
import random
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor
from torch.nn import functional

import torchdeblur as td
from torchdeblur._utils.batch import select, total
from torchdeblur._utils.messages import recorded_notes
from torchdeblur.core import prepare_inputs
from torchdeblur.core.calibration import in_units
from torchdeblur.core.fit import MEASURES, Fit
from torchdeblur.core.pilot import measured_step
from torchdeblur.core.stop_rule import FEATURES, features, log_odds
from torchdeblur.simulate.draws import seeded

from . import sources
from .rule_cases import Case, Cases

_FAST = partial(td.RichardsonLucy, acceleration="auto")
# How often cases are drawn: of every kind, and then more of four that are hard.
_DRAWS = {"stop": 905, "volumes": 260, "dim": 120, "shaken": 100, "widefield": 150}
# The solvers, with how often each is drawn.
_SOLVERS: dict[Callable[[], Any], int] = {
    _FAST: 10,
    td.AALR: 4,
    td.AAMAPE: 1,
    td.RichardsonLucy: 2,
    partial(td.RichardsonLucy, acceleration="momentum"): 2,
    partial(td.PlugAndPlay, noise="poisson"): 1,
}
# A run goes on to this many times its best step, and this many steps more.
_PAST, _SPARE = 2.0, 6
# But it ends once its steps times its pixels pass this.
_WORK = 2.5e6
_MEMBERS, _WIDTH, _BATCH, _DECAY = 6, 40, 512, 0.08


class Curve(NamedTuple):
    """One run: the features at each step, the dB that stopping there loses, and whether σ was raised."""

    features: Tensor
    loss: Tensor
    raised: bool


@torch.no_grad()
def curves(solver: Any, cases: Sequence[Case]) -> list[Curve]:
    """The runs of a solver on cases that share their shapes."""
    y, psf, truth, valid = (torch.stack(field) for field in list(zip(*cases, strict=True))[:4])
    background = torch.tensor([case.background for case in cases]).reshape(-1, *[1] * (y.ndim - 1))
    batch = prepare_inputs(y, psf, y.ndim - 1, mask=valid, background=background)[0]
    calibration = solver.measured(batch)
    problem = solver.build_problem(batch, calibration)
    fit, state = Fit.of(problem, torch.ones_like(background), 1), solver.initial_state(problem)
    rows, running = torch.arange(len(y)), (problem, fit, state, calibration, truth, valid)
    traits, measures, errors = (
        fit.traits,
        torch.zeros(solver.cap, len(y), MEASURES),
        y.new_full((solver.cap, len(y)), torch.inf),
    )
    for index in range(min(solver.cap, int(_WORK / y[0].numel()))):
        problem, fit, state, calibration, truth, valid = running
        state, measures[index, rows] = measured_step(solver, problem, fit, state, index)
        image = in_units(problem.canvas.crop(solver.estimate(problem, state)), calibration)
        errors[index, rows] = 10 * total(valid * (image - truth).square()).flatten().log10()
        running, going = (
            (problem, fit, state, calibration, truth, valid),
            index < _PAST * errors[:, rows].argmin(0) + _SPARE,
        )
        if not going.any():
            break
        if not going.all():
            rows, running = rows[going], select(running, going)
    found = []
    for row, length in enumerate(errors.isfinite().sum(0).tolist()):
        own, error, steps = (
            measures[:length, row],
            errors[:length, row],
            torch.arange(1.0, length + 1)[:, None],
        )
        values = features(traits[row].expand(length, -1), own, own.diff(dim=0, prepend=own[:1]), steps)
        if length and values.isfinite().all() and error.isfinite().all():
            found.append(Curve(values, error - error.min(), bool(traits[row, 0] > 0.1)))
    return found


def draw(files: Sequence[sources.ImageFile], kind: str, number: int) -> list[Curve]:
    """The runs of one solver on a few cases. They depend on nothing but the arguments."""
    choice = random.Random(f"{kind} {number}")
    dims = choice.choices(
        (1, 2, 3), {"volumes": (0, 0, 1), "widefield": (0, 0, 1), "shaken": (0, 1, 0)}.get(kind, (2, 13, 4))
    )[0]
    solvers: Any = _SOLVERS if dims < 3 else {_FAST: 8, td.AALR: 1}
    solver = choice.choices(list(solvers), list(solvers.values()))[0]()
    with seeded(torch.device("cpu"), choice.getrandbits(32)), recorded_notes(quiet=True):
        return curves(solver, Cases(files, choice).counted(4 if dims == 3 else 8, dims, kind))


def fitted(runs: Sequence[Curve], steps: int) -> dict[str, Tensor]:
    """The rule's weights."""
    torch.manual_seed(0)
    # Where the noise rule has raised σ, the features already ask for an earlier stop.
    runs = [run for run in runs if not run.raised]
    values = torch.cat([run.features[:-1] for run in runs])
    past = torch.cat([torch.arange(len(run.loss) - 1) >= run.loss.argmin() for run in runs]).float()
    stake = torch.cat([run.loss.diff().abs().clamp_max(1) for run in runs])
    drawn = torch.multinomial(stake, steps * _BATCH, True).reshape(steps, _BATCH)
    deviation, centre = torch.std_mean(values[drawn[:50].flatten()], 0)
    weights = {"centre": centre, "deviation": deviation + 0.01}
    for name, shape in (("first", (FEATURES, _WIDTH)), ("second", (_WIDTH, _WIDTH)), ("last", (_WIDTH, 1))):
        weights[name] = (torch.randn(_MEMBERS, *shape) / (2 * shape[0]) ** 0.5).requires_grad_()
        weights[f"{name}_bias"] = torch.zeros(_MEMBERS, 1, shape[1], requires_grad=True)
    optimiser = torch.optim.AdamW([one for one in weights.values() if one.requires_grad], weight_decay=_DECAY)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=steps, pct_start=0.1)
    for rows in drawn:
        odds = log_odds(weights, values[rows])[..., 0]
        optimiser.zero_grad()
        functional.binary_cross_entropy_with_logits(odds, past[rows].expand_as(odds)).backward()
        optimiser.step()
        schedule.step()
    return {name: one.detach() for name, one in weights.items()}


def main(arguments: Sequence[str] | None = None) -> None:
    """Make the runs, fit the rule and save it."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", help="A folder of sharp images.")
    parser.add_argument("output", help="The file for the weights.")
    parser.add_argument("--fraction", type=float, default=1.0, help="The fraction of the cases to make.")
    parser.add_argument("--steps", type=int, default=4000, help="The optimiser's steps.")
    args = parser.parse_args(arguments)
    files = sources.from_folder(args.pictures, "*", None, sources.ImageKind(False, (64, 64)))
    draws = [(kind, number) for kind, count in _DRAWS.items() for number in range(int(args.fraction * count))]
    runs = [run for one in draws for run in draw(files, *one)]
    safetensors.torch.save_file(fitted(runs, args.steps), args.output)


if __name__ == "__main__":
    main()
