import numpy as np
import pytest
import torch
from scipy import io as matlab
from scipy import signal, stats

import torchdeblur as td
from benchmarks.ultrasound import Phantom
from tests.scenes import close
from torchdeblur.cli import main
from torchdeblur.ultrasound import EchoDeconvolution, bmode, psf_from_wire, to_iq

IQ = td.simulate.speckle_phantom(
    (100, 48), frames=2, axial=2.5, lateral=2, correlation=0, iq=True, seed=0
).frames
RF = (IQ * torch.exp(1.4j * torch.arange(100.0))[:, None]).real


def test_rf_becomes_its_analytic_signal_without_drift():
    drift = 5 + torch.linspace(0, 0.5, 100)[:, None]
    found = to_iq(RF + drift)[:, 15:-15].abs()
    close(found, torch.from_numpy(np.abs(signal.hilbert(RF, axis=1))[:, 15:-15]).float(), 0.03)
    lagged = (to_iq(RF)[:, 1:] * to_iq(RF)[:, :-1].conj()).sum()
    assert abs(lagged.angle()) < 1e-3


def test_frames_are_independent_and_keep_their_units_and_level(device):
    solver = EchoDeconvolution(5)
    both = solver(torch.stack([1e20 * RF[0], RF[1]]).to(device)).cpu()
    close(both[0] / 1e20, solver(RF[0]), 1e-3)
    assert float(both[1].abs().square().mean() / IQ[1].abs().square().mean()) == pytest.approx(1, abs=0.3)


def test_nothing_is_read_from_a_device():
    with td.no_host_reads():
        assert EchoDeconvolution(2)(RF.to("meta")).shape == RF.shape


def test_gradients_against_differences_and_a_saved_module(tmp_path):
    solver, y = EchoDeconvolution(3, learnable=True).double(), IQ[0, :48, :24].to(torch.complex128)
    solver(y).abs().sum().backward()
    for parameter in solver.parameters():
        values = []
        for step in (1e-5, -2e-5, 1e-5):
            parameter.data += step
            values.append(solver(y).abs().sum().item())
        assert parameter.grad.sum().item() == pytest.approx(
            (values[0] - values[1]) / 2e-5, rel=1e-3, abs=1e-4
        )
    solver.strength.change.data += 0.5
    td.save(solver, tmp_path / "echo.safetensors")
    close(td.load(tmp_path / "echo.safetensors").double()(y), solver(y), 1e-6)


def test_a_wire_undoes_a_phase_that_speckle_cannot_show():
    scene = torch.randn(128, 96, dtype=torch.complex64)
    scene[64, 48] = 300
    down, across = torch.fft.fftfreq(128)[:, None], torch.fft.fftfreq(96)
    iq = torch.fft.ifft2(torch.fft.fft2(scene) * torch.exp(-60 * down**2 - (60 + 120j) * across**2))
    blind, told = (
        td.metrics.point_width(EchoDeconvolution(10)(iq, psf), (64, 48)) for psf in (None, psf_from_wire(iq))
    )
    assert told[1] < 0.5 * blind[1]
    with pytest.raises(ValueError, match="no wire stands out"):
        psf_from_wire(IQ[0])


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (IQ[0].abs(), "envelope or a B-mode"),
        (RF[0].abs(), "envelope or a B-mode"),
        (20 * IQ[0].abs().log10(), "envelope or a B-mode"),
        ((255 * bmode(IQ[0])).byte(), "envelope or a B-mode"),
        (RF[0].T, "axes are swapped"),
        (torch.ones(64, 64), "blank"),
        (IQ[0, :20], "too small"),
    ],
)
def test_what_is_no_echo_is_named(frame, cause):
    with pytest.raises(ValueError, match=cause):
        EchoDeconvolution()(frame)


def test_holes_and_blank_frames_give_no_nan():
    frames = IQ.clone().requires_grad_()
    frames.data[0], frames.data[1, 40:], frames.data[1, 5, 5] = 0, 0, torch.nan
    with pytest.warns(td.DeblurWarning, match="1 of 2 frames are blank"):
        result = EchoDeconvolution(3)(frames)
    assert result.isfinite().all() and not result[0].any()
    assert torch.autograd.grad(result[1].real.sum(), frames)[0][1].isfinite().all()


def test_gcnr_of_two_rayleigh_regions_and_despeckling():
    image = np.random.default_rng(0).rayleigh([[1], [3]], (2, 20_000))
    crossing = (4 * np.log(3) / (1 - 1 / 9)) ** 0.5
    expected = stats.rayleigh.cdf(crossing) - stats.rayleigh.cdf(crossing, scale=3)
    assert float(td.metrics.gcnr(np.log(image), np.s_[:1, :], np.s_[1:, :])) == pytest.approx(
        expected, abs=0.01
    )
    phantom = td.simulate.speckle_phantom(iq=True, seed=0)
    plain, smooth = (
        td.metrics.gcnr(bmode(phantom.frames, despeckle=on), phantom.lesion, phantom.tissue)
        for on in (False, True)
    )
    assert smooth > plain


def test_widths_and_pairs_of_a_gaussian_on_a_carrier():
    echo = td.psf.gaussian((2.0, 3.0), 65) * torch.exp(2.5j * torch.arange(65.0))[:, None]
    close(td.metrics.point_width(echo, (30, 33)), 2.351 * torch.tensor([2.0, 3.0]), 0.005)
    x, gaps = np.linspace(0, 3, 301), np.linspace(2, 4, 201)[:, None]
    curves = np.exp(-((x - gaps / 2) ** 2) / 2) + np.exp(-((x + gaps / 2) ** 2) / 2)
    needed = float(gaps[np.argmax(20 * np.log10(curves.max(1) / curves[:, 0]) > 1.3), 0])
    close(td.metrics.closest_pair(echo, (32, 32)), needed * torch.tensor([2.0, 3.0]), 0.02)


def test_the_simulated_phantom_gains_resolution_and_keeps_its_tissue(data):
    phantom = Phantom(data / "us_phantoms" / "pymust_dev.npz")
    before, after = phantom.iq, EchoDeconvolution()(phantom.iq)
    assert (phantom.widths(before) / phantom.widths(after) > (1.3, 1.25)).all()
    assert (np.subtract(phantom.cyst(before), phantom.cyst(after)) < (0.1, 2.5)).all()
    assert phantom.correlation(after) > phantom.correlation(before)


def _save(path, cine):
    if path.suffix == ".npz":
        np.savez(path, iq=cine, notes=np.array([{}]), dz_mm=0.1, dx_mm=0.3)
    elif path.name == "old.mat":
        matlab.savemat(path, {"scan": {"data": np.moveaxis(cine, 0, -1)}, "dz_mm": 0.1, "dx_mm": 0.3})
    else:
        new = path.name == "new.mat"
        with pytest.importorskip("h5py").File(path, "w", userblock_size=512 * new) as file:
            pairs = np.rec.fromarrays([cine.real, cine.imag], names="real,imag").transpose(0, 2, 1)
            file.update({"scan/data": pairs if new else cine, "dz_mm": [[0.1]], "dx_mm": [[0.3]]})
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file" * new)


@pytest.mark.parametrize("name", ["a.npz", "old.mat", "new.mat", "a.h5"])
def test_the_command_reads_and_writes_each_format(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _save(tmp_path / name, IQ.numpy())
    for output in ("b.npz", "b.tif"):
        assert main(["ultrasound", name, "--iterations", "2", "-o", output]) == 0
    found = torch.from_numpy(np.load("b.npz")["iq"])
    close(found.movedim(-1, 0) if name.endswith(".mat") else found, EchoDeconvolution(2)(IQ), 1e-4)
    assert td.io.read("b.tif").shape == (2, 200, 288)


def test_the_command_draws_and_names_mistakes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("two.npz", first=RF.mT, second=RF)
    td.io.write("picture.png", bmode(IQ[0]))
    for line, cause in {
        "two.npz": "--key",
        "two.npz --key first": "swapped",
        "picture.png": "B-mode",
    }.items():
        assert main(["ultrasound", *line.split(), "-o", "out.gif"]) == 2
        assert cause in capsys.readouterr().err
    line = "ultrasound two.npz --key first --axes TXZ --iterations 2 -o out.gif --report both.png"
    assert main(line.split()) == 0
    assert (tmp_path / "out.gif").read_bytes().startswith(b"GIF") and td.io.read("both.png").data.std() > 0
