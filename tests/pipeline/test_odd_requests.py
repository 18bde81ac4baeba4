"""Names and numbers that are odd, and must neither be misread nor run away."""

import numpy as np
import pytest

import torchdeblur as td
from tests.scenes import G, observed

pytestmark = pytest.mark.filterwarnings("ignore::torchdeblur.DeblurWarning")


def test_dollars_in_a_files_name_stay_text_in_a_report(tmp_path):
    td.io.write(tmp_path / "scan_$1_$2.tif", observed(32)[1])
    td.restore(tmp_path / "scan_$1_$2.tif", G, method="wiener", report=tmp_path / "report.svg")
    assert "scan_$1_$2.tif" in (tmp_path / "report.svg").read_text("utf-8")


def test_an_absurd_oversampling_is_refused_before_the_psf_is_made():
    with pytest.raises(td.InputError, match=r"psf_oversampling.*past the limit"):
        td.restore(observed(32)[1], td.io.Image(G), psf_oversampling=0.001)


def test_a_blank_image_is_left_out_of_an_evaluation(tmp_path):
    td.io.write(tmp_path / "a.png", observed(40)[0].clamp(0, 1))
    td.io.write(tmp_path / "blank.png", np.zeros((40, 40), np.uint8))
    with pytest.warns(td.DeblurWarning, match=r"blank.png \(it is blank\)"):
        assert np.isfinite(td.evaluate("wiener", tmp_path, sigma=0).scores["wiener"].gain)
