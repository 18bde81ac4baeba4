"""The noise rule's labels, and its training from the command."""

import random

import pytest
import torch
from torchdeblur.training import rule_data
from torchdeblur.training.rule_cases import Case, Cases
from torchdeblur.training.rule_labels import label_both, label_found, label_given, searched
from torchdeblur.training.sources import ImageKind, shipped

import torchdeblur as td
from tests.scenes import G, observed
from torchdeblur.cli import main
from torchdeblur.noise.choices import EXCESS, FAMILIES, STRENGTHS


def test_a_label_is_what_the_solver_gains_at_that_choice():
    truth, y = observed(48, sigma=0.01)
    y = td.simulate.jpeg(y, 85)
    found = label_given([Case(y, G, truth, y.isfinite(), ("jpeg",))], random.Random(0), only="linear")
    gains = found.gains[0, FAMILIES.index("linear")]
    rung = int(gains[:, 0].argmax())
    image = td.Wiener(10)(y, G, sigma=td.noise.estimate_sigma(y).hypot(EXCESS[rung] * y.std()))
    expected = [float(td.metrics.isnr(y.lerp(image, strength), truth, y)) for strength in STRENGTHS]
    assert rung > 2 and gains[rung].tolist() == pytest.approx(expected, abs=0.02)
    assert found.gains[0, FAMILIES.index("wavelet")].isnan().all()


def test_a_case_with_hot_pixels_is_labelled_with_and_without_their_mask():
    truth, y = observed(48)
    y[20, 30] = y[9, 9] = 3
    found = label_given([Case(y, G, truth, y.isfinite(), ("hot pixels",))], random.Random(0), only="linear")
    assert found.suspect.sum((1, 2)).tolist() == [0, 2] and found.advantage[1] > 3


def test_a_found_kernel_is_not_blamed_for_its_shift():
    class Search:
        def __init__(self, shift):
            self.find_psf = lambda y: torch.nn.functional.pad(G, (3,) * 4).roll(shift, (0, 1))

    truth, y = observed(72)
    cases = [Case(y, G, truth, y.isfinite(), ())]
    centred, moved = (
        label_found(searched(cases, Search(shift)), "linear").gains[0, 0, 0, 0] for shift in ((0, 0), (2, -3))
    )
    assert centred > 2 and moved == pytest.approx(float(centred), abs=0.3)


def test_linear_light_is_labelled_a_gain_for_a_camera_and_a_loss_for_an_editor():
    scene = td.simulate.random_scenes(1, 56, "text", seed=0)[0, 0]
    pictures = [td.simulate.photograph(scene, G, photons=1e5, quality=None), td.simulate.blur(scene, G)]
    cases = [Case(y, G, td.simulate.visible(scene, G), y.isfinite(), ()) for y in pictures]
    found = label_both(cases, lambda some, family: label_given(some, random.Random(0), only=family))
    assert found.decoding[0] > 1 and found.decoding[1] < -1


@pytest.mark.parametrize("kind", ["cheap", "cameras"])
def test_a_chunk_is_made_and_labelled_on_the_training_device(kind, device, monkeypatch):
    monkeypatch.setattr(rule_data, "_CHUNK", 1)
    monkeypatch.setattr("torchdeblur.training.rule_cases._SIDES", (32,))
    cases = rule_data.make_chunk(shipped(ImageKind(False, (64, 64))), kind, 0, 1, device)
    assert {field.device.type for field in cases} == {device.type}


@pytest.mark.parametrize(
    "kind",
    ["signals", "images", "volumes", "stars", "stacks", "cameras", "patterned", "scattered", "refined"],
)
def test_each_kind_of_chunk_gives_lessons(kind, monkeypatch):
    monkeypatch.setattr(rule_data, "_CHUNK", 1)
    lessons = rule_data.Lessons.of(rule_data.make_chunk(shipped(ImageKind(False, (64, 64))), kind, 0, 1))
    assert lessons.features.isfinite().all() and (lessons.gains[:, 0, 0] != 0).all()


def test_a_part_of_the_blind_cases_is_sharp():
    cases = Cases(shipped(ImageKind(False, (64, 64))), random.Random(0)).shaken(20, 64, cameras=0)
    sharp = [case for case in cases if case.flaws == ("needless psf",)]
    assert sharp and all(td.metrics.psnr(case.observed, case.truth) > 30 for case in sharp)


@pytest.mark.filterwarnings("ignore::torchdeblur.DeblurWarning")
def test_the_command_trains_a_rule_that_restore_takes_and_keeps_its_cases(tmp_path, monkeypatch):
    monkeypatch.setattr("torchdeblur.training.rule_cases._SIDES", (32,))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.yaml").write_text(
        "model: {class_path: RuleFit}\ndata: {chunks: {cheap: 5}, cache: cases, batches: 20}"
    )
    line = ["train", "mine.yaml", "--trainer.max_steps", "40", "--data.batch_size", "32"]
    assert main([*line, "-o", "first"]) == 0
    monkeypatch.setattr(rule_data, "make_chunk", None)
    assert main([*line, "-o", "second", "--from", "noise-rule"]) == 0
    losses = [
        float(row.split(",")[1])
        for row in next(tmp_path.glob("first/curves/*/metrics.csv")).read_text().split()[1:]
        if row.split(",")[1]
    ]
    assert losses[-1] < losses[0]
    y = observed(48)[1]
    own, usual = (td.restore(y, G, method="wiener", rule=rule) for rule in ("first/best.safetensors", None))
    assert own.expected_gain != usual.expected_gain
    with pytest.raises(td.InputError, match="rule must be a NoiseRule"):
        td.restore(y, G, rule="aalr-rule")
