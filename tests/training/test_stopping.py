"""The stopping rule's training."""

import safetensors.torch
import torch
from torchdeblur.training import stopping
from torchdeblur.training.rule_cases import Case

import torchdeblur as td
from tests.scenes import G, observed
from torchdeblur.core.stop_rule import FEATURES, log_odds, shipped_weights


def test_a_curve_is_the_error_of_each_count():
    truth, y = observed(32, sigma=0.03)
    (curve,) = stopping.curves(td.AALR(), [Case(y, G, truth, y.isfinite(), ())])
    scores = torch.stack([td.metrics.psnr(td.AALR(count)(y, G), truth) for count in (1, 2, 5)])
    torch.testing.assert_close(curve.loss[0] - curve.loss[[0, 1, 4]], scores - scores[0], atol=1e-3, rtol=0)


def test_the_fit_finds_the_feature_that_marks_the_best_step():
    runs = []
    for best in range(1, 9):
        features, distance = torch.zeros(10, FEATURES), torch.arange(10.0) - best
        features[:, 3] = distance
        runs.append(stopping.Curve(features, distance.abs(), False))
    weights = stopping.fitted(runs, 150)
    assert [int((log_odds(weights, run.features).mean(0) > 0).int().argmax()) for run in runs] == [
        *range(1, 9)
    ]


def test_the_command_writes_weights_like_the_shipped_ones(tmp_path, monkeypatch):
    td.io.write(tmp_path / "scene.png", observed(96)[0].clamp(0, 1))
    monkeypatch.setattr(stopping, "_DRAWS", {"dim": 1, "shaken": 1})
    monkeypatch.setattr(stopping, "_WORK", 1e5)
    stopping.main([str(tmp_path), str(tmp_path / "rule.safetensors"), "--steps", "20"])
    shapes = {
        name: one.shape for name, one in safetensors.torch.load_file(tmp_path / "rule.safetensors").items()
    }
    assert shapes == {name: one.shape for name, one in shipped_weights(torch.zeros(1)).items()}
