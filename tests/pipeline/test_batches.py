"""A file that is restored in a batch gets what it would get alone."""

import logging
import os
import warnings

import numpy as np
import pytest
import torch

import torchdeblur as td
from tests.scenes import G, close, observed
from torchdeblur.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchdeblur.DeblurWarning")


def grey(seed, size=48, sigma=0.01):
    return observed(size, sigma=sigma, seed=seed)[1].rot90(seed).numpy().copy()


def colour(seed):
    return (255 * np.stack([grey(seed + shift, 40) for shift in range(3)], -1).clip(0, 1)).astype(np.uint8)


@pytest.fixture
def folder(tmp_path):
    """Clean and flawed files of three kinds."""
    images = {f"{seed}.tif": grey(seed, sigma=0.01 * 2**seed) * 10**seed for seed in range(3)}
    images |= {name: grey(3 + index) for index, name in enumerate(["hot.tif", "nan.tif", "border.tif"])}
    images["hot.tif"][20, 20], images["nan.tif"][9:12, 30], images["border.tif"][:9] = 9, np.nan, 0
    images["counts.tif"] = np.random.default_rng(0).poisson(60 * grey(7).clip(0) ** 3).astype(np.float32)
    images["wider.tif"] = grey(8, 56)
    for seed in range(3):
        images[f"{seed}.png"] = np.dstack([colour(seed), np.full((40, 40), 255 * (seed < 2), np.uint8)])
    images["1.png"][:10, :14] = 0
    (tmp_path / "in").mkdir()
    for name, image in images.items():
        td.io.write(tmp_path / "in" / name, image)
    return tmp_path / "in"


@pytest.fixture
def solved(monkeypatch):
    """The shape of the data in each call of `AALR.solve`."""
    shapes, solve = [], td.AALR.solve

    def spy(self, y, *arguments, **keywords):
        shapes.append(tuple(y.shape))
        return solve(self, y, *arguments, **keywords)

    monkeypatch.setattr(td.AALR, "solve", spy)
    return shapes


@pytest.mark.parametrize(
    "keywords",
    [
        {"iterations": 4},
        {"method": "rl"},
        {"method": "tv", "iterations": 4, "background": "auto"},
        {"method": "wiener", "iterations": 3, "sigma": 0.02, "inspect": False},
    ],
    ids=str,
)
def test_each_file_gets_the_pixels_and_the_notes_that_it_gets_alone(keywords, folder, tmp_path, caplog):
    said = []
    for size in (None, 1):
        caplog.clear()
        with caplog.at_level(logging.INFO, "torchdeblur"):
            tally = td.restore_files(folder, G, output=tmp_path / "out", batch_size=size, **keywords)
        assert len(tally.done) == 11
        said.append(caplog.messages)
        (tmp_path / "out").rename(tmp_path / str(size))
    assert said[0] == said[1]
    for path in folder.iterdir():
        td.restore(path, G, output=tmp_path / path.name, **keywords)
        found, alone = (
            torch.as_tensor(td.io.read(place / path.name).data).float()
            for place in (tmp_path / "None", tmp_path)
        )
        close(found, alone, 1e-3 if path.suffix == ".tif" else 1.01 / float(alone.max()))


@pytest.fixture
def alike(tmp_path):
    (tmp_path / "in").mkdir()
    for seed in range(5):
        td.io.write(tmp_path / "in" / f"{seed}.tif", grey(seed))
    return tmp_path / "in"


@pytest.mark.parametrize(("words", "sizes"), [([], [5]), (["--batch-size", "3"], [3, 2])])
def test_the_command_makes_batches(words, sizes, alike, solved, tmp_path):
    fixed = ["--psf", "gaussian:1.5", "--method", "aalr", "--iterations", "3", "--sigma", "0.01"]
    assert main(["deblur", str(alike), "-o", str(tmp_path / "out"), *fixed, *words]) == 0
    assert solved == [(size, 48, 48) for size in sizes]


@pytest.mark.parametrize("size", [0, -1, 1.5, True])
def test_a_batch_size_is_a_positive_count(size):
    with pytest.raises((ValueError, TypeError), match=r"batch.size"):
        td.restore(grey(0), G, batch_size=size)


def test_a_bad_file_costs_only_itself(alike, tmp_path):
    (alike / "1.tif").write_bytes(b"II*\0 and no more")
    td.io.write(alike / "3.tif", np.full((48, 48), np.nan, np.float32))
    tally = td.restore_files(alike, G, output=tmp_path / "out", method="aalr", iterations=3)
    assert [path.name for path in tally.failed] == ["1.tif", "3.tif"]
    assert [path.name for path in tally.done] == ["0.tif", "2.tif", "4.tif"]
    for path in tally.done:
        alone = td.deblur(alike / path.name, G, method="aalr", iterations=3)
        close(torch.as_tensor(td.io.read(path).data), torch.as_tensor(alone), 1e-4)


def test_a_warning_comes_with_its_own_file(alike, tmp_path, caplog):
    td.io.write(alike / "2.tif", grey(2) + np.random.default_rng(0).normal(0, 0.1, (48, 48)).astype("f"))
    with caplog.at_level(logging.INFO, "torchdeblur"), warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda *_, **__: logging.getLogger("torchdeblur").info("warned")
        td.restore_files(alike, G, output=tmp_path / "out", method="wiener", sigma=0.01)
    after = caplog.messages[caplog.messages.index(f"{alike / '2.tif'}:") :]
    assert "warned" in after[: after.index(f"{alike / '3.tif'}:")]
    assert caplog.messages.count("warned") == 1


QUICK = {"method": "wiener", "iterations": 2}


@pytest.mark.parametrize(
    "suffix", ["tif", "ome.tif", "png", "jpg", "fits", "fits.gz", "npy", "zarr", "ome.zarr"]
)
def test_a_second_run_skips_only_what_came_from_the_same_input_and_settings(suffix, alike, tmp_path):
    def run(psf="gaussian:1", **keywords):
        tally = td.restore_files(alike, psf, output=tmp_path / "out", format=suffix, **QUICK | keywords)
        return len(tally.done), len(tally.skipped), len(tally.failed)

    assert run() == (5, 0, 0)
    first = td.io.read(tmp_path / "out" / f"0.{suffix}").data
    assert run(batch_size=2, max_memory="1GB") == (0, 5, 0)
    assert run("gaussian:2") == run(iterations=3) == run(mask=grey(0) > 0.1) == (0, 0, 5)
    td.io.write(alike / "3.tif", grey(9))
    assert run() == (0, 4, 1)
    np.testing.assert_array_equal(td.io.read(tmp_path / "out" / f"0.{suffix}").data, first)
    assert run("gaussian:2", overwrite=True) == (5, 0, 0)


def test_a_psf_file_counts_by_its_contents(alike, tmp_path):
    def failures(width):
        td.io.write(tmp_path / "psf.npy", td.psf.gaussian(width, 9))
        return td.restore_files(alike, tmp_path / "psf.npy", output=tmp_path / "out", **QUICK).failed

    assert not failures(1) and not failures(1)
    assert "overwrite=True" in str(failures(1.2)[alike / "0.tif"])


def test_a_missing_or_older_error_map_is_made_again(alike, tmp_path):
    def done():
        errors = {"errors": tmp_path / "errors.tif", "error_draws": 10}
        return [
            path.name for path in td.restore_files(alike, G, output=tmp_path / "out", **errors, **QUICK).done
        ]

    assert len(done()) == 5
    (tmp_path / "1-errors.tif").unlink()
    os.utime(tmp_path / "4-errors.tif", (0, 0))
    assert (done(), done()) == (["1.tif", "4.tif"], [])
    assert (tmp_path / "1-errors.tif").exists()


@pytest.mark.parametrize("error", [ValueError, TypeError])
@pytest.mark.parametrize("size", [1, None])
def test_a_bug_is_not_blamed_on_a_file(error, size, alike, tmp_path, monkeypatch):
    def broken(*_):
        raise error("a bug")

    monkeypatch.setattr(td.Wiener, "step", broken)
    with pytest.raises(error, match="a bug"):
        td.restore_files(alike, G, output=tmp_path / "out", batch_size=size, **QUICK)
    with pytest.raises(error, match="a bug"):
        main(
            [
                "deblur",
                str(alike / "0.tif"),
                "--psf",
                "disk:2",
                "--method",
                "wiener",
                "-o",
                str(tmp_path / "a.tif"),
            ]
        )


def test_the_planes_of_an_array_go_a_few_at_a_time(solved):
    y, keywords = np.stack([grey(seed) for seed in range(5)]), {"method": "aalr", "iterations": 3}
    whole = td.deblur(y, G, sigma=0.01, **keywords)
    parts = td.deblur(y, G, sigma=0.01, batch_size=2, **keywords)
    assert [shape[0] for shape in solved] == [5, 2, 2, 1]
    close(torch.as_tensor(parts), torch.as_tensor(whole), 1e-5)
