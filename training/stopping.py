"""Trains the stopping rule: `python -m torchdeblur.training.stopping PICTURES stop_rule.safetensors`.

Each case is run well past its best step. The rule's log-odds are taken as the chance to stop at each step
that a run reaches, and it is trained to lower the dB that it then expects to lose against the best step.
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
from torch.nn.utils.rnn import pad_sequence

import torchdeblur as td
from torchdeblur._utils.batch import select, total
from torchdeblur._utils.messages import recorded_notes
from torchdeblur.core import prepare_inputs
from torchdeblur.core.calibration import in_units
from torchdeblur.core.pilot import fit_for, is_due, measured_step
from torchdeblur.core.stop_rule import FEATURES, features, log_odds
from torchdeblur.simulate.draws import seeded

from . import sources
from .stop_cases import KINDS, StopCases, Trial

_FAST, _DENOISING = partial(td.RichardsonLucy, acceleration="auto"), partial(td.PlugAndPlay, noise="poisson")
# The solvers, with how often each is drawn. A denoiser is slow on a volume, and gets only small ones.
_SOLVERS: dict[Callable[[], Any], float] = {
    _FAST: 9,
    td.AALR: 4,
    td.AAMAPE: 1,
    td.RichardsonLucy: 2,
    partial(td.RichardsonLucy, acceleration="momentum"): 2,
    _DENOISING: 1.5,
}
_FOR_VOLUMES = {_FAST: 8, td.AALR: 1}
# A run goes on to this many times its best step, and this many steps more.
_PAST, _SPARE = 2.0, 6
# But it ends once its steps times its pixels pass this.
_WORK = 2.5e6
# The dB that a run e times as long must gain, so that it does not go on where nothing changes.
_TIME = 0.01
# The weight of a second loss, on whether each step is past the best. It teaches steps seldom reached.
_EACH_STEP = 0.1
_MEMBERS, _WIDTH, _BATCH, _DECAY = 12, 48, 96, 0.04


class Curve(NamedTuple):
    """One run: its traits, and at each measured step the count, the measures, and the dB lost by stopping."""

    traits: Tensor
    steps: Tensor
    measures: Tensor
    loss: Tensor

    @property
    def features(self) -> Tensor:
        """What the rule reads at those steps."""
        steps, measures = self.steps[:, None], self.measures
        change = measures.diff(dim=0, prepend=measures[:1]) / steps.diff(dim=0, prepend=0 * steps[:1])
        return features(self.traits.expand(len(steps), -1), measures, change, steps)


@torch.no_grad()
def curves(solver: Any, trial: Trial) -> list[Curve]:
    """The runs of a solver on a trial's samples."""
    batch = prepare_inputs(trial.observed, trial.psf, trial.truth.ndim - 1, **trial.keywords)[0]
    calibration = solver.measured(batch)
    problem = solver.build_problem(batch, calibration)
    fit, state = fit_for(solver, problem, torch.ones_like(problem.sigma), 1), solver.initial_state(problem)
    rows, traits, truth, valid = torch.arange(len(trial.truth)), fit.traits, trial.truth, trial.valid
    records: list[list[tuple[float, int, Tensor]]] = [[] for _ in rows]
    measured = -1
    for index in range(min(solver.cap, int(_WORK / max(trial.observed[0].numel(), truth[0].numel())))):
        if not is_due(index, measured):
            state = solver.step(problem, state, index)
            continue
        (state, measures), measured = measured_step(solver, problem, fit, state, index), index
        image = in_units(problem.canvas.crop(solver.estimate(problem, state)), calibration)
        errors = 10 * total(valid * (image - truth).square()).flatten().log10()
        for row, error, own in zip(rows.tolist(), errors.tolist(), measures, strict=True):
            records[row].append((error, index + 1, own))
        going = torch.tensor(
            [index < _PAST * min(one[:2] for one in records[row])[1] + _SPARE for row in rows.tolist()]
        )
        if not going.any():
            break
        if not going.all():
            running = select((rows, problem, fit, state, calibration, truth, valid), going)
            rows, problem, fit, state, calibration, truth, valid = running
    found = []
    for own, record in zip(traits, records, strict=True):
        errors, steps = torch.tensor([one[:2] for one in record]).T
        found.append(Curve(own, steps, torch.stack([one[2] for one in record]), errors - errors.min()))
    return [curve for curve in found if all(field.isfinite().all() for field in curve)]


def draw(files: Sequence[sources.ImageFile], kind: str, number: int) -> list[Curve]:
    """The runs of one solver on a few cases. They depend on nothing but the arguments."""
    choice = random.Random(f"{kind} {number}")
    dims = choice.choices((1, 2, 3), KINDS[kind][1])[0]
    solvers: Any = {_DENOISING: 1} if kind == "small volumes" else _SOLVERS if dims < 3 else _FOR_VOLUMES
    solver = choice.choices(list(solvers), list(solvers.values()))[0]()
    with seeded(torch.device("cpu"), choice.getrandbits(32)), recorded_notes(quiet=True):
        return curves(solver, StopCases(files, choice).trial(kind, dims))


def fitted(runs: Sequence[Curve], steps: int) -> dict[str, Tensor]:
    """The rule's weights."""
    torch.manual_seed(0)
    values = pad_sequence([run.features for run in runs], batch_first=True)
    # The largest losses count for less, since no rule foresees them all.
    costs = pad_sequence([run.loss.asinh() + _TIME * run.steps.log() for run in runs], True, torch.inf)
    deviation, centre = torch.std_mean(values[costs.isfinite()], 0)
    weights = {"centre": centre, "deviation": deviation + 0.01}
    for name, shape in (("first", (FEATURES, _WIDTH)), ("second", (_WIDTH, _WIDTH)), ("last", (_WIDTH, 1))):
        weights[name] = (torch.randn(_MEMBERS, *shape) / (2 * shape[0]) ** 0.5).requires_grad_()
        weights[f"{name}_bias"] = torch.zeros(_MEMBERS, 1, shape[1], requires_grad=True)
    optimiser = torch.optim.AdamW([one for one in weights.values() if one.requires_grad], weight_decay=_DECAY)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=steps, pct_start=0.1)
    for rows in torch.randint(len(runs), (steps, _BATCH)):
        reached = costs[rows].isfinite()
        odds = torch.zeros(_MEMBERS, *reached.shape)
        odds[:, reached] = log_odds(weights, values[rows][reached])[..., 0]
        optimiser.zero_grad()
        _expected_cost(odds, costs[rows]).backward()
        optimiser.step()
        schedule.step()
    return {name: one.detach() for name, one in weights.items()}


def _expected_cost(odds: Tensor, costs: Tensor) -> Tensor:
    """For log-odds `(members, runs, steps)`, and costs that are infinite after each run's last step."""
    reached, (least, best) = costs.isfinite(), costs.min(1, keepdim=True)
    last = costs.gather(1, reached.sum(1, keepdim=True) - 1)
    costs, past = torch.where(reached, costs, last), torch.arange(costs.shape[1]) >= best
    going = (functional.logsigmoid(-odds) * reached).cumsum(-1)
    # A run that the rule never stops would go on to lose more than at its last step.
    expected = ((going + odds).exp() * reached * costs).sum(-1) + going[..., -1].exp() * (2 * last - least)[
        :, 0
    ]
    wrong = functional.binary_cross_entropy_with_logits(odds, past.float().expand_as(odds), reduction="none")
    return expected.mean().lerp((wrong[..., :-1] * costs.diff().abs()).sum(-1).mean(), _EACH_STEP)


def main(arguments: Sequence[str] | None = None) -> None:
    """Make the runs, fit the rule and save it."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", help="A folder of sharp images.")
    parser.add_argument("output", help="The file for the weights.")
    parser.add_argument("--fraction", type=float, default=1.0, help="The fraction of the cases to make.")
    parser.add_argument("--steps", type=int, default=9000, help="The optimiser's steps.")
    args = parser.parse_args(arguments)
    files = sources.from_folder(args.pictures, "*", None, sources.ImageKind(False, (64, 64)))
    counts = {kind: int(args.fraction * count) for kind, (count, _) in KINDS.items()}
    runs = [run for kind, count in counts.items() for one in range(count) for run in draw(files, kind, one)]
    safetensors.torch.save_file(fitted(runs, args.steps), args.output)


if __name__ == "__main__":
    main()
