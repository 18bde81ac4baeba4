"""Files of echoes state their axes and spacing, and so do the outputs."""

import numpy as np
import pytest
from scipy import io, ndimage

import torchdeblur as td

PARTS = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(2, 3, 64, 40)), (0, 0, 2, 1.5))
IQ = PARTS[0] + 1j * PARTS[1]


@pytest.mark.parametrize("name", ["b.npz", "b.h5", "b.mat"])
def test_an_output_is_read_back_with_its_inputs_axes(tmp_path, name):
    io.savemat(tmp_path / "a.mat", {"iq": IQ.transpose(2, 0, 1)})
    once = td.restore_echoes(tmp_path / "a.mat", axes="XTZ", output=tmp_path / name, iterations=1)
    np.save(tmp_path / "once.npy", once.transpose(1, 2, 0))
    twice = td.restore_echoes(tmp_path / "once.npy", iterations=1)
    np.testing.assert_allclose(
        td.restore_echoes(tmp_path / name, iterations=1), twice.transpose(2, 0, 1), atol=1e-5
    )


def test_picmus_needs_no_options(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "a.hdf5", "w") as file:
        group = file.create_group("US/US_DATASET0000")
        group["data/real"], group["data/imag"] = PARTS.transpose(0, 1, 3, 2)
        group["scan/z_axis"], group["scan/x_axis"] = 1e-4 * np.arange(64), 3e-4 * np.arange(40)
    np.save(tmp_path / "a.npy", IQ)
    found = td.restore_echoes(tmp_path / "a.hdf5", output=tmp_path / "b.npz", iterations=1)
    np.testing.assert_allclose(
        found.swapaxes(1, 2), td.restore_echoes(tmp_path / "a.npy", iterations=1), atol=1e-5
    )
    with np.load(tmp_path / "b.npz") as saved:
        assert (saved["dz_mm"], saved["dx_mm"]) == pytest.approx((0.1, 0.3))
