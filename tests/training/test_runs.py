import os
import subprocess
import sys
import time

import pytest
import pytorch_lightning as pl
import torch
from torchdeblur.training import ImageData, KeepBest, Restoration, SelfSupervised, sources
from torchdeblur.training.run import train
from torchvision.datasets import FakeData

import torchdeblur as td
from tests.disks import contents, full_disk
from tests.scenes import G, observed, photograph
from torchdeblur._utils import shipped
from torchdeblur.cli import main

SMALL = [
    "--data.crop",
    "48",
    "--data.batch_size",
    "2",
    "--data.validation_batches",
    "2",
    "--trainer.accelerator",
    "cpu",
]
QUICK = ["--model.solver.iterations", "3", *SMALL, "--data.batches", "5", "--trainer.max_steps"]


def command(*words):
    return [sys.executable, "-m", "torchdeblur", "train", *map(str, words)]


def state(folder):
    from torchdeblur.training.resume import SafeCheckpoints

    return SafeCheckpoints().load_checkpoint(folder / "last.ckpt")


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "images").mkdir()
    for i in range(4):
        td.io.write(tmp_path / "images" / f"{i}.png", (255 * photograph(64 + 20 * i)).to(torch.uint8))
    return tmp_path / "images"


class Losses(pl.Callback):
    """The loss on the first batch, before and after training."""

    seen = ()

    def on_train_end(self, trainer, task):
        with torch.no_grad():
            batches = trainer.datamodule.train_dataloader().dataset
            # The self-supervised loss draws new noise at each step, and its score always the same.
            loss = (
                (lambda one: -task.assess(one)[1].mean()) if isinstance(task, SelfSupervised) else task.loss
            )
            Losses.seen += (float(loss(batches[0])),)

    on_train_start = on_train_end


# These train on other data than a folder of pictures.
OTHER_DATA = ("noise-rule", "pairs", "unrolled-stacks", "self-supervised-stacks")


@pytest.mark.filterwarnings("ignore::torchdeblur.DeblurWarning")
@pytest.mark.parametrize("name", [name for name in shipped.names("config") if name not in OTHER_DATA])
def test_each_config_lowers_its_loss_and_saves_a_module(name, tmp_path, monkeypatch):
    extra = ["--model.denoiser_share", "0", "--model.network_rate", "0.001"] if "unrolled" in name else []
    if name == "unrolled-colour":
        (tmp_path / "colour").mkdir()
        for index, scene in enumerate(photograph(240).unfold(0, 80, 80)):
            colours = scene.clamp(0, 1) ** torch.tensor([0.8, 1.0, 1.5])[:, None, None]
            td.io.write(tmp_path / "colour" / f"{index}.png", (255 * colours).byte().movedim(0, -1))
        extra += ["--data", str(tmp_path / "colour")]
    if name in ("unrolled-grey", "unrolled-colour"):
        extra += ["--from", "unrolled", "--trainer.max_steps", "4", "--model.network_rate", "0.0001"]
    extra += ["--data.crop", "126"] * name.startswith("sparsifier")
    # Gradients through QML are rough, and so short a run has no warm-up to speak of.
    extra += ["--model.learning_rate", "0.0005"] * name.endswith("end-to-end")
    extra += ["--data.crop", "96"] * (name == "qml")
    if name == "self-supervised":
        (tmp_path / "blurred").mkdir()
        for seed in range(3):
            td.io.write(tmp_path / "blurred" / f"{seed}.npy", observed(120, sigma=0.01, seed=seed)[1])
        td.io.write(tmp_path / "psf.npy", G)
        extra += ["--data", str(tmp_path / "blurred"), "--data.psf", str(tmp_path / "psf.npy")]
    # Train on the batch that is measured. Over several, 15 clipped steps lower the loss only by luck.
    monkeypatch.setattr("torchdeblur.training.loading.Onwards.__iter__", lambda self: iter([0] * len(self)))
    fit = pl.Trainer.fit
    monkeypatch.setattr(
        pl.Trainer, "fit", lambda self, *a, **k: (self.callbacks.append(Losses()), fit(self, *a, **k))
    )
    best = train(
        name, ["-o", str(tmp_path), *SMALL, "--data.pattern", "*", "--trainer.max_steps", "15", *extra]
    )
    before, after = Losses.seen[-2:]
    assert after < before
    assert best.best >= best.first
    assert len(list(tmp_path.glob("pictures/*.png"))) == 2
    assert "loss" in next(tmp_path.glob("curves/*/metrics.csv")).read_text()
    psf = None if name.startswith(("sparsifier", "qml")) else G
    assert td.deblur(observed(40)[1], psf, method=best.path).isfinite().all()


def test_a_run_resumes_after_its_starting_point_has_become_another_network(tmp_path):
    start, luma = tmp_path / "start.safetensors", td.priors.Denoiser((8,))
    td.save(td.UnrolledNet(denoiser=td.priors.ColourDenoiser(luma), stages=2), start)
    options = ["-o", str(tmp_path / "run"), *SMALL, "--from", str(start), "--model.train_luma", "false"]
    train("unrolled-colour", [*options, "--trainer.max_steps", "1"])
    td.save(td.load("unrolled"), start)
    train("unrolled-colour", [*options, "--trainer.max_steps", "2"])
    last = state(tmp_path / "run")
    assert last["global_step"] == 2
    assert torch.equal(last["state_dict"]["solver.denoiser.luma.head.weight"], luma.head.weight)


def test_the_denoiser_alone_learns_to_denoise(tmp_path):
    options = ["--model.denoiser_share", "1", "--model.solver.denoiser", "torchdeblur.priors.Denoiser"]
    best = train(
        "unrolled",
        [
            "-o",
            str(tmp_path),
            *SMALL,
            *options,
            "--model.solver.denoiser.widths",
            "[16]",
            "--trainer.max_steps",
            "60",
        ],
    )
    assert best.best > best.first + 1


def test_a_killed_run_resumes_to_the_same_result(folder, tmp_path):
    options = ["--data", str(folder), *QUICK, "60"]
    process = subprocess.Popen(command("aalr-learned", "-o", tmp_path / "killed", *options))
    while not (tmp_path / "killed" / "last.ckpt").exists() and process.poll() is None:
        time.sleep(0.01)
    process.kill()
    process.wait()
    assert state(tmp_path / "killed")["global_step"] < 60
    for run in ("killed", "whole"):
        train("aalr-learned", ["-o", str(tmp_path / run), *options])
    torch.testing.assert_close(*(state(tmp_path / run)["state_dict"] for run in ("killed", "whole")))
    with pytest.raises(ValueError, match="other settings"):
        train("aalr-learned", ["-o", str(tmp_path / "whole"), *options, "--data.seed", "1"])


@pytest.mark.parametrize("name", ["aalr-learned", pytest.param("unrolled", marks=pytest.mark.slow)])
def test_two_processes_train_as_one(name, folder, tmp_path):
    options = [*QUICK, "8", "--trainer.devices", "2", "--trainer.strategy", "ddp"]
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    done = subprocess.run(
        command(name, "-o", tmp_path / "run", "--data", folder, *options),
        env=os.environ | loopback | {"OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("saved") == 1
    assert any(
        value.any() for key, value in state(tmp_path / "run")["state_dict"].items() if key.endswith("change")
    )
    td.load(tmp_path / "run" / "best.safetensors")


def test_a_loss_that_is_not_finite_stops_the_run_and_keeps_the_best(tmp_path, monkeypatch, capsys):
    loss = Restoration.loss
    monkeypatch.setattr(
        Restoration,
        "loss",
        lambda self, batch: loss(self, batch) * (1 if self.global_step < 7 else torch.nan),
    )
    assert main(["train", "aalr-learned", "-o", str(tmp_path), *QUICK, "20"]) == 2
    assert "not finite at step 8" in capsys.readouterr().err
    assert state(tmp_path)["global_step"] == 5
    assert td.load(tmp_path / "best.safetensors")(observed(24)[1], G).isfinite().all()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "name a config"),
        (["nonsense"], "neither a file nor"),
        (["unrolled", "--colour", "red"], "colour"),
        (["unrolled", "--data", "nowhere"], "no folder nowhere"),
        (["aalr-rule", "--trainer.accelerator", "abacus"], "abacus"),
        (["aalr-rule", "--trainer.max_steps", "-5"], "max_steps"),
        (["aalr-rule", "--trainer.limit_val_batches", "0"], "must be above 0"),
        (["aalr-rule", "--seed_everything", "-1"], "error: -1 is not"),
        (["aalr-rule", "--model.solver.iterations", "0"], "error: iterations must be at least 1, got 0"),
        (["aalr-rule", "--model", "Task"], "base class"),
    ],
)
def test_bad_commands_get_one_line(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["train", *words]) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert not list(tmp_path.iterdir())


def test_unusable_files_are_named(folder, tmp_path):
    (folder / "broken.png").write_bytes(b"\x89PNG")
    with pytest.warns(td.DeblurWarning, match=r"0\.png \(64×64 is smaller than the crop of 80.*broken\.png"):
        ImageData(str(folder), crop=80).setup()
    with pytest.raises(ValueError, match=r"no image in .* can be used: 0\.png"):
        ImageData(str(folder), crop=500).setup()
    (tmp_path / "empty").mkdir()
    with pytest.raises(ValueError, match="empty holds no images"):
        ImageData(str(tmp_path / "empty")).setup()


def test_the_split_is_by_file_and_batches_follow_the_forward_model(folder):
    data = ImageData(str(folder), crop=48)
    data.setup()
    names = [{source.name for source in part} for part in (data.training_files, data.validation_files)]
    assert not names[0] & names[1]
    assert len(names[0] | names[1]) == 4
    first, again = (next(iter(data.val_dataloader())) for _ in range(2))
    assert torch.equal(first.observed, again.observed)
    torch.testing.assert_close(first.observed - first.noise, td.simulate.blur(first.scene, first.psf))
    assert (
        len({float(batch.psf.max()) for batch, _ in zip(data.train_dataloader(), range(4), strict=False)})
        == 4
    )


def test_real_pairs_and_a_torchvision_dataset(folder, tmp_path):
    (tmp_path / "blurred").mkdir()
    for path in folder.iterdir():
        td.io.write(tmp_path / "blurred" / path.name, td.io.read(path).data // 2)
    td.io.write(tmp_path / "psf.npy", G)
    pairs = ImageData(str(folder), blurred=str(tmp_path / "blurred"), psf=str(tmp_path / "psf.npy"), crop=32)
    fake = ImageData(dataset=FakeData(6, (3, 40, 40)), crop=32, kernel_size=(5, 5))
    for data in (pairs, fake):
        data.setup()
    batch = next(iter(pairs.train_dataloader()))
    assert float(batch.observed.mean()) == pytest.approx(float(batch.truth.mean()), rel=0.03)
    assert next(iter(fake.train_dataloader())).observed.shape == (4, 1, 28, 28)


@pytest.mark.parametrize("name", ["best.safetensors", "config.yaml"])
def test_a_file_that_cannot_be_resumed_from_is_not_replaced_unasked(name, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(FileExistsError, match="--overwrite"):
        train("aalr-rule", ["-o", str(tmp_path), *QUICK, "1"])
    assert (tmp_path / name).read_text() == "mine"
    train("aalr-rule", ["-o", str(tmp_path), "--overwrite", *QUICK, "1"])
    (tmp_path / "last.ckpt").unlink()
    with pytest.raises(FileExistsError, match="--overwrite"):
        train("aalr-rule", ["-o", str(tmp_path), *QUICK, "1"])
    # What is left is now that of a run which was stopped before its first validation.
    (tmp_path / "pictures" / "step-000001.png").unlink()
    assert train("aalr-rule", ["-o", str(tmp_path), *QUICK, "1"]).path.is_file()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_as_windows_saves_it(encoding, tmp_path):
    text = "# Réglage\n" + shipped.find("config", "aalr-rule").read_text("utf-8")
    (tmp_path / "mine.yaml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    best = train(str(tmp_path / "mine.yaml"), ["-o", str(tmp_path / "run"), *QUICK, "1"])
    assert td.load(best.path).exponent.steps == 12


def run(*options, steps=1):
    """The exit status of a short run."""
    return main(["train", "aalr-learned", *QUICK, str(steps), *map(str, options)])


def test_an_option_that_lightning_refuses_late_gets_one_line(tmp_path, capsys):
    assert run("-o", tmp_path, "--trainer.val_check_interval", 500) == 2
    assert "val_check_interval" in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize(
    ("owner", "name"),
    [(Restoration, "loss"), (sources, "_images"), (td.AALR, "constant")],
    ids=["in a step", "in reading the data", "in a constructor"],
)
def test_a_bug_is_not_passed_off_as_bad_input(owner, name, folder, tmp_path, monkeypatch):
    monkeypatch.setattr(owner, name, lambda *_, **__: int("a bug"))
    with pytest.raises(ValueError, match="a bug") as caught:
        run("-o", tmp_path / "run", "--data", folder)
    assert not isinstance(caught.value, td.InputError)


@pytest.mark.parametrize("name", ["curves.png", "last.ckpt", "pictures/step-000000.png"])
def test_a_users_file_with_one_of_a_runs_names_is_kept(name, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    assert run("-o", tmp_path) == 2
    assert contents(tmp_path) == before


def test_a_printed_config_is_not_taken_for_a_runs_own(tmp_path, capsys):
    with pytest.raises(SystemExit):
        run("--print_config")
    (tmp_path / "pictures").mkdir()
    (tmp_path / "config.yaml").write_text(capsys.readouterr().out)
    before = contents(tmp_path)
    assert run("-o", tmp_path) == 2
    assert run("--config", tmp_path / "config.yaml", "-o", tmp_path, "--overwrite") == 2
    assert contents(tmp_path) == before


def test_overwrite_never_replaces_the_data_or_the_psf(folder, tmp_path, capsys):
    pictures = folder.rename(tmp_path / "pictures")
    (pictures / "1.png").rename(pictures / "step-000001.png")
    td.io.write(tmp_path / "curves.png", G / G.max())
    before = contents(tmp_path)
    for given in (("--data", pictures), ("--data.psf", tmp_path / "curves.png")):
        assert run("-o", tmp_path, "--overwrite", *given) == 2
        assert "is an input" in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_overwrite_removes_only_the_pictures_that_a_run_drew(tmp_path):
    assert run("-o", tmp_path, steps=2) == 0
    for name in ("step-1.png", "step-000500.png"):
        td.io.write(tmp_path / "pictures" / name, G)
    assert run("-o", tmp_path, "--overwrite") == 0
    left = {path.name for path in (tmp_path / "pictures").iterdir()}
    assert left == {"step-000000.png", "step-000001.png", "step-1.png", "step-000500.png"}


@pytest.mark.parametrize("output", [".", "runs/first"])
def test_a_runs_pictures_never_become_data(output, folder, monkeypatch):
    monkeypatch.chdir(folder)
    assert run("-o", output, "--data", ".") == 0
    assert run("-o", output, "--data", ".", "--overwrite") == 0
    (data := ImageData(".", crop=32)).setup()
    names = sorted(source.name for source in data.training_files + data.validation_files)
    assert names == ["0.png", "1.png", "2.png", "3.png"]


def test_two_runs_cannot_share_a_folder(tmp_path, monkeypatch, capsys):
    statuses = []

    def second_run(*_):
        monkeypatch.undo()
        statuses.append(run("-o", tmp_path, "--overwrite", "--model.learning_rate", "0.001"))

    monkeypatch.setattr(KeepBest, "on_train_start", second_run)
    assert (run("-o", tmp_path), statuses) == (0, [2])
    assert "another run is writing" in capsys.readouterr().err
    assert "learning_rate: 0.04" in (tmp_path / "config.yaml").read_text()


@pytest.mark.parametrize(
    ("room", "name"), [(100, "config.yaml"), (2000, "last.ckpt"), (10_000, "curves.png")]
)
def test_a_full_disk_stops_a_run_and_it_resumes(room, name, tmp_path, capsys):
    options = ("-o", tmp_path, "--trainer.logger", "false")
    assert run(*options, steps=5) == 0
    before = contents(tmp_path)
    with full_disk(room):
        status = run(*options, steps=10)
    assert status == 2 and name in capsys.readouterr().err
    assert state(tmp_path)["global_step"] == 5
    assert (tmp_path / "curves.png").read_bytes() == before[tmp_path / "curves.png"]
    assert run(*options, steps=10) == 0
    assert state(tmp_path)["global_step"] == 10
