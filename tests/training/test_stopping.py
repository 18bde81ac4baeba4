"""The stopping rule's training."""

import safetensors.torch
import torch
from torchdeblur.training import stopping
from torchdeblur.training.stop_cases import Trial

import torchdeblur as td
from tests.scenes import G, observed
from torchdeblur.core.fit import TRAITS
from torchdeblur.core.stop_rule import MEASURES, log_odds, shipped_weights


def curve_of(solver):
    truth, y = observed(32, sigma=0.01)
    return truth, y, stopping.curves(solver, Trial(y[None], G, {}, truth[None], y[None].isfinite()))[0]


def test_a_curve_is_the_error_of_each_count():
    truth, y, curve = curve_of(td.AALR())
    scores = torch.stack([td.metrics.psnr(td.AALR(int(count))(y, G), truth) for count in curve.steps])
    torch.testing.assert_close(curve.loss, scores.max() - scores, atol=1e-3, rtol=0)


def test_a_run_gives_the_rule_the_features_that_it_was_trained_on():
    _, y, curve = curve_of(td.AALR())
    scores = td.AALR().solve(y, G).history["score"]
    seen = curve.steps <= len(scores)
    chances = log_odds(shipped_weights(y), curve.features[seen]).mean(0)[:, 0].double().sigmoid()
    expected = (1 - (1 - chances).cumprod(0)).logit().float()
    assert seen.sum() > 6
    torch.testing.assert_close(scores[curve.steps[seen].long() - 1], expected, atol=0.05, rtol=0)


def test_the_fit_finds_the_feature_that_marks_the_best_step():
    runs, steps = [], torch.arange(1.0, 11)
    for best in range(1, 9):
        measures = torch.zeros(10, MEASURES)
        measures[:, 3] = steps - best
        runs.append(stopping.Curve(torch.zeros(TRAITS), steps, measures, (steps - best).abs()))
    weights = stopping.fitted(runs, 100)
    stops = [int(steps[(log_odds(weights, run.features).mean(0) > 0).int().argmax()]) for run in runs]
    assert stops == [*range(1, 9)]


def test_the_command_writes_weights_like_the_shipped_ones(tmp_path, monkeypatch):
    td.io.write(tmp_path / "scene.png", observed(96)[0].clamp(0, 1))
    kinds = ("dim", "views", "oversampled", "uneven", "flawed")
    monkeypatch.setattr(stopping, "KINDS", dict.fromkeys(kinds, (1, (0, 1, 0))))
    monkeypatch.setattr(stopping, "_WORK", 5e4)
    stopping.main([str(tmp_path), str(tmp_path / "rule.safetensors"), "--steps", "20"])
    shapes = {
        name: one.shape for name, one in safetensors.torch.load_file(tmp_path / "rule.safetensors").items()
    }
    assert shapes == {name: one.shape for name, one in shipped_weights(torch.zeros(1)).items()}
