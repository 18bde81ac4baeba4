"""Real worker processes, on loopback."""

import os
from dataclasses import make_dataclass

import numpy as np
import psutil
import zarr

import torchdeblur as td
from tests.psf.fields import star_field
from tests.scenes import G, observed
from torchdeblur.cli import main
from torchdeblur.tiling.workers import cluster, each


def test_a_killed_worker_loses_nothing_and_the_command_joins_a_scheduler(tmp_path):
    y = zarr.create_array(tmp_path / "y.zarr", data=star_field((24, 96, 96), 20, 1.0), chunks=(8, 48, 48))
    solver, psf = td.RichardsonLucy(10), td.psf.gaussian(1.0, spatial_dims=3)
    expected = td.tiled(solver, y, psf, 24)
    with cluster(workers=2) as client:
        pids = list(client.run(os.getpid).values())
        processes = [psutil.Process(pid) for pid in (os.getpid(), *pids)]
        listening = [c.laddr.ip for p in processes for c in p.net_connections() if c.status == "LISTEN"]
        assert set(listening) == {"127.0.0.1"}

        def kill(progress):
            if progress.done == 2:
                processes[1].kill()

        result = td.tiled(solver, y, psf, 24, out=tmp_path / "x.zarr", client=client, callback=kill)
        np.testing.assert_allclose(result, expected, rtol=1e-4)
        assert pids[0] not in client.run(os.getpid).values()

        def read_that_fails_once(job, mark):
            if not mark.exists():
                mark.touch()
                raise OSError("the disk did not answer")
            mark.unlink()
            return "read"

        job = make_dataclass("Job", ["device"])(None)
        assert list(each(read_that_fails_once, job, [(tmp_path / "failed",)], client)) == ["read"]

        options = "--psf gaussian:1,1,1 --method richardsonlucy --iterations 10 --tile 24"
        options += f" --scheduler {client.scheduler.address}"
        assert (
            main(["deblur", str(tmp_path / "y.zarr"), "-o", str(tmp_path / "c.zarr"), *options.split()]) == 0
        )
        # A small image is inspected, as it is without a cluster.
        flawed = observed(64, sigma=0.005)[1].numpy()
        flawed[20, 30] = 50
        keywords = {"method": "wiener", "scheduler": client.scheduler.address, "output": tmp_path / "x.zarr"}
        assert td.restore(flawed, G, overwrite=True, **keywords).image.data[...].max() < 2
    assert (
        main(["deblur", str(tmp_path / "y.zarr"), "-o", str(tmp_path / "d.zarr"), *options.split()[:-2]]) == 0
    )
    np.testing.assert_allclose(
        zarr.open_array(tmp_path / "c.zarr"), zarr.open_array(tmp_path / "d.zarr"), rtol=1e-4
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c.zarr", "d.zarr", "x.zarr", "y.zarr"]
