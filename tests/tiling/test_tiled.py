import numpy as np
import pytest
import pywt.data
import torch
import zarr
from scipy import signal

import torchdeblur as td
from tests.psf.fields import star_field
from torchdeblur._utils.allocator import keep_freed_memory
from torchdeblur.io.lazy import extent
from torchdeblur.pipeline.options import RunOptions
from torchdeblur.tiling.layout import Tiling, boxes, shrunk_to_fit

GAUSSIAN = td.psf.gaussian(1.5)


def observe(scene, psf, photons=3000):
    blurred = signal.fftconvolve(scene, psf.numpy(), "valid").clip(0)
    return torch.tensor(np.random.default_rng(0).poisson(blurred * photons) / photons, dtype=torch.float32)


def photograph(psf=GAUSSIAN, side=200):
    return observe(pywt.data.camera()[60 : 60 + side, 130 : 150 + side] / 255, psf)


def agreement(tiled, whole):
    """In decibels."""
    tiled, whole = np.asarray(tiled, float), np.asarray(whole, float)
    return 10 * np.log10((whole**2).sum() / max(((tiled - whole) ** 2).sum(), 1e-30))


@pytest.mark.parametrize(("solver", "least"), [(td.RichardsonLucy(30), 65), (td.AALR(30), 50)])
@pytest.mark.parametrize("psf", [GAUSSIAN, td.psf.disk(4), td.psf.motion(11, 30), td.psf.box(4)])
def test_tiles_agree_with_the_whole(solver, least, psf):
    y = photograph(psf)
    assert agreement(td.tiled(solver, y, psf, tile=72), solver(y, psf)) > least


@pytest.mark.parametrize("solver", [td.RichardsonLucy(30), td.AALR(30)])
def test_a_volume_and_a_star_field(solver):
    for shape, tile in [((30, 64, 64), (16, 32, 64)), ((160, 160), 64)]:
        y, psf = torch.tensor(star_field(shape, 20, 1.0)), td.psf.gaussian(1.0, spatial_dims=len(shape))
        assert agreement(td.tiled(solver, y, psf, tile), solver(y, psf)) > 50


@pytest.mark.parametrize("name", ["AAMAPE", "Wiener", "TotalVariation", "BOA"])
def test_other_solvers(name):
    solver, y = getattr(td, name)(iterations=20), photograph(side=140)
    assert agreement(td.tiled(solver, y, GAUSSIAN, tile=80), solver(y, GAUSSIAN)) > 45


def test_the_iteration_count_is_settled_once():
    y, seen = photograph(), []
    y[:, 100:] = y[:, 100:] * 0.05
    whole = td.AALR().solve(y, GAUSSIAN)
    assert agreement(td.tiled(td.AALR(), y, GAUSSIAN, 100, callback=seen.append), whole.image) > 45
    assert {progress.iterations for progress in seen} == {int(whole.iterations)}
    assert [progress.done for progress in seen] == list(range(1, seen[0].total + 1))


@pytest.mark.parametrize("name", ["AALR", "TotalVariation"])
def test_pixels_on_disk_are_calibrated_from_a_survey(tmp_path, name):
    y, solver = photograph(side=300) * 1000, getattr(td, name)()
    td.io.write(tmp_path / "y.tif", y)
    result = td.tiled(solver, td.io.read(tmp_path / "y.tif", lazy=True), GAUSSIAN, 150)
    assert isinstance(result, np.ndarray)
    assert agreement(result, solver(y, GAUSSIAN)) > 38


def test_batches_masks_backgrounds_and_blank_tiles():
    y = torch.stack([photograph(side=130), 100 * photograph(side=130).flip(0)])[:, None] + 0.1
    y[0, 0, 50, 60] = torch.nan
    psfs = torch.stack([td.psf.gaussian(1.0, 9), td.psf.gaussian(1.5, 9)])[:, None]
    mask = torch.ones(y.shape[-2:], dtype=torch.bool)
    mask[:85, 50:] = False
    options = {"mask": mask, "background": torch.tensor([0.1, 0.05]).reshape(2, 1, 1, 1), "sigma": 0.01}
    solver = td.RichardsonLucy(10)
    for limit in (None, "1GB"):
        result, whole = td.tiled(solver, y, psfs, 32, max_memory=limit, **options), solver(y, psfs, **options)
        assert result.isfinite().all()
        assert min(agreement(result[i, 0][mask], whole[i, 0][mask]) for i in range(2)) > 50


def test_a_periodic_frame_wraps_round():
    solver, y = td.RichardsonLucy(20, boundary="periodic"), photograph(side=120)
    assert agreement(td.tiled(solver, y, GAUSSIAN, 64), solver(y, GAUSSIAN)) > 55
    assert solver.boundary == "periodic"


def test_a_grid_of_psfs():
    grid = td.psf.Grid(td.psf.gaussian(torch.linspace(1, 2, 9).reshape(3, 3, 1), 13))
    solver, y = td.RichardsonLucy(15), photograph()
    assert agreement(td.tiled(solver, y, grid, 100), solver(y, grid)) > 55


def test_gradients_pass_through():
    y, solver = photograph(side=70).requires_grad_(), td.RichardsonLucy(3)
    gradients = [
        torch.autograd.grad(x.square().sum(), y)[0]
        for x in (td.tiled(solver, y, GAUSSIAN, 32), solver(y, GAUSSIAN))
    ]
    assert agreement(*gradients) > 50


def test_an_interrupted_job_resumes_and_a_changed_one_does_not(tmp_path):
    y, solver, store = photograph().numpy(), td.RichardsonLucy(5), tmp_path / "x.zarr"

    def interrupt(progress):
        if progress.done == 4:
            raise KeyboardInterrupt

    def reused(solver, y):
        seen = []
        result = td.tiled(solver, y, GAUSSIAN, 72, out=store, callback=seen.append)
        np.testing.assert_array_equal(result, td.tiled(solver, y, GAUSSIAN, 72))
        return seen[-1].reused

    with pytest.raises(KeyboardInterrupt):
        td.tiled(solver, y, GAUSSIAN, 72, out=store, callback=interrupt)
    assert np.isnan(zarr.open_array(store)[-1, -1])
    assert reused(solver, y) == 4
    assert reused(solver, y) == 9
    assert reused(td.RichardsonLucy(5, acceleration="momentum"), y) == 0
    assert reused(td.RichardsonLucy(5, acceleration="momentum"), y[::-1].copy()) == 0


@pytest.mark.parametrize("name", ["mine.txt", "finished/mine.txt"])
def test_a_folder_of_other_things_is_never_taken_as_a_store(name, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(FileExistsError):
        td.tiled(td.AALR(2), photograph(), GAUSSIAN, out=tmp_path)
    assert (tmp_path / name).read_text() == "mine"


def test_a_store_takes_other_tiles_but_not_its_own_pixels(tmp_path):
    y, store = photograph().numpy(), tmp_path / "x.zarr"
    td.tiled(td.AALR(2), y, GAUSSIAN, 64, out=store)
    first = td.tiled(td.AALR(2), y, GAUSSIAN, 100, out=store)
    for source in (first, td.io.read(store, lazy=True)):
        with pytest.raises(ValueError, match="read from"):
            td.tiled(td.AALR(2), source, GAUSSIAN, 64, out=store)
    np.testing.assert_array_equal(first, td.tiled(td.AALR(2), y, GAUSSIAN, 100))


def test_random_plans_cover_the_frame_once_within_their_budget():
    rng = np.random.default_rng(0)
    for _ in range(50):
        frame = tuple(rng.integers(1, 120, rng.integers(1, 4)).tolist())
        budget = 30 ** len(frame)
        wanted = Tiling(frame, tuple(rng.integers(20, 200, len(frame)).tolist()), (5,) * len(frame), False)
        tiling = shrunk_to_fit(wanted, lambda tiling: np.prod(tiling.largest_window), budget)
        covered = np.zeros(frame, int)
        for tile in boxes(frame, tiling.tile):
            covered[tile] += 1
            assert np.prod(extent(tiling.window(tile))) <= budget
        assert (covered == 1).all()
        assert np.less_equal(tiling.tile, wanted.tile).all()


def test_the_first_run_of_a_process_plans_the_same_tiles_as_a_later_one():
    keep_freed_memory.cache_clear()
    seen = [[], []]
    for run in seen:
        td.tiled(
            td.AALR(1), torch.rand(256, 256), td.psf.gaussian(1.5), max_memory="20MB", callback=run.append
        )
    assert seen[0][0].tile == seen[1][0].tile and len(seen[0]) <= 4


def test_amounts_of_memory():
    assert [
        RunOptions.of({"max_memory": text}).max_memory for text in ("2GB", "1.5 g", "512MiB", 1e9, 77)
    ] == [2e9, 1.5e9, 2**29, 1e9, 77]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"tile": 0}, ValueError, "tile"),
        ({"tile": (8, 8, 8)}, ValueError, "tile"),
        ({"max_memory": "lots"}, ValueError, "2GB"),
        ({"max_memory": "10kB"}, MemoryError, "raise max_memory"),
        ({"mask": torch.ones(3, 3)}, ValueError, "mask"),
        ({"psf": torch.ones(3, 3, 3)}, ValueError, r"\(3, 3, 3\).*\(60, 60\)"),
        ({"psf": torch.zeros(3, 3)}, ValueError, "PSF"),
        ({"solver": torch.nn.Identity()}, TypeError, "given its PSF"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        td.tiled(**{"solver": td.AALR(2), "y": torch.rand(60, 60), "psf": GAUSSIAN} | options)
