"""The optimiser and the precision that a denoiser is trained with."""

import copy

import pytest
import pytorch_lightning as pl
import torch
from torchdeblur.training import ImageData, Restoration, restoration
from torchdeblur.training.configuration import starting_point
from torchdeblur.training.optimiser import Muon

import torchdeblur as td
from torchdeblur._utils.devices import has_bfloat16


def small_network():
    return td.UnrolledNet(2, denoiser=td.priors.Denoiser((8,), channels=3), learnable=True)


def test_muon_takes_torchs_steps_and_goes_on_from_its_state(device):
    starts = [torch.randn(shape) for shape in ((8, 24), (8, 24), (32, 6))]
    theirs = [torch.nn.Parameter(start.clone()) for start in starts]
    reference = torch.optim.Muon(theirs, 0.1, weight_decay=0.3, adjust_lr_fn="match_rms_adamw")
    for weight in theirs:
        weight.grad = torch.randn_like(weight)
    reference.step()
    starts = [weight.detach().clone() for weight in theirs]
    ours = [torch.nn.Parameter(start.clone().to(device)) for start in starts]
    muon = Muon(ours, 1.0)
    muon.load_state_dict(copy.deepcopy(reference.state_dict()))
    for _ in range(3):
        for one, other in zip(theirs, ours, strict=True):
            one.grad = torch.randn_like(one)
            other.grad = one.grad.to(device)
        reference.step()
        muon.step()
    for start, one, other in zip(starts, theirs, ours, strict=True):
        # Torch's own works in bfloat16.
        assert (other.cpu() - one).norm() < 0.03 * (one - start).norm()


@pytest.mark.parametrize("feature", ["avx2", "avx512_bf16", "amx_bf16"])
def test_a_cpu_has_bfloat16_only_with_instructions_for_it(feature, monkeypatch):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {feature: True}, raising=False)
    assert has_bfloat16(torch.device("cpu")) == (feature != "avx2")
    assert not has_bfloat16(torch.device("mps"))


@pytest.mark.parametrize(
    ("hardware", "setting", "dtype"),
    [
        (True, None, torch.bfloat16),
        (False, None, torch.float32),
        (True, False, torch.float32),
        (False, True, torch.bfloat16),
    ],
)
def test_the_precision_follows_the_hardware_unless_it_is_set(hardware, setting, dtype, monkeypatch):
    monkeypatch.setattr(restoration, "has_bfloat16", lambda _: hardware)
    task, seen = Restoration(small_network(), denoiser_share=1, bfloat16=setting, weight_decay=0.1), set()
    task.solver.denoiser.head.register_forward_hook(lambda one, _, out: seen.add((one.training, out.dtype)))
    trainer = pl.Trainer(
        accelerator="cpu", max_steps=1, logger=False, enable_checkpointing=False, enable_progress_bar=False
    )
    data = ImageData(crop=24, kernel_size=(5, 5), colour=True, grey_fraction=0.5, validation_batches=1)
    trainer.fit(task, data)
    assert seen == {(True, dtype), (False, torch.float32)}
    assert trainer.optimizers[0].param_groups[-1]["weight_decay"] == 0.1


def test_weights_that_were_saved_in_half_precision_are_trained_in_single(tmp_path):
    solver = small_network()
    solver.denoiser.half()
    td.save(solver, tmp_path / "half.safetensors")
    found = starting_point(str(tmp_path / "half.safetensors"), [])
    torch.testing.assert_close(found.state_dict(), solver.float().state_dict(), rtol=0, atol=0)
