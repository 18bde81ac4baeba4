"""Tables of spectra: which columns are restored, with what noise, and what the output keeps."""

import csv

import numpy as np
import pytest

import torchdeblur as td

pytestmark = pytest.mark.filterwarnings("ignore:.*unevenly spaced")

X = (500 + 0.1 * np.arange(120)).round(1)
KERNEL = td.psf.gaussian(2.0, spatial_dims=1).double().numpy()
FLUX = np.random.default_rng(0).poisson(
    50 + np.convolve(3000.0 * (np.arange(120) % 50 == 30), KERNEL, "same")
)
ERROR = np.linspace(2, 20, 120).round(2)
QUICK = {"method": "tv", "iterations": 5, "inspect": False}


def restored(tmp_path, heading, *columns, psf="gaussian:2", **keywords):
    np.savetxt(tmp_path / "in.csv", np.transpose(columns), "%.10g", ",", header=heading, comments="")
    return td.restore(tmp_path / "in.csv", psf, **QUICK, **keywords).image.data.T


def alone(values=FLUX, **keywords):
    return td.deblur(values * 1.0, KERNEL, measurement=True, **QUICK, **keywords)


@pytest.mark.parametrize(
    ("heading", "errors"),
    [("wavelength,flux,error,sky", ERROR), ("# x,Flux,FluxVar,sky", ERROR**2), ("λ,f,ivar,sky", ERROR**-2)],
)
def test_an_error_column_is_the_variance_and_the_other_columns_pass(tmp_path, heading, errors):
    x, flux, after, sky = restored(tmp_path, heading, X, FLUX, errors, FLUX[::-1])
    np.testing.assert_allclose(flux, alone(variance=ERROR**2), rtol=1e-5)
    np.testing.assert_allclose([x, after, sky], [X, errors, FLUX[::-1]], rtol=1e-9)
    assert np.abs(flux - alone()).max() > 1


@pytest.mark.parametrize("heading", ["", "a,b,c"])
@pytest.mark.parametrize("odd", [X[59], np.nan, 490])
def test_an_x_need_only_mostly_rise(tmp_path, heading, odd):
    x = np.where(np.arange(120) == 60, odd, X)
    np.testing.assert_allclose(
        restored(tmp_path, heading, x, FLUX, FLUX[::-1]), [x, alone(), alone(FLUX[::-1])], rtol=1e-5
    )


def test_a_heading_finds_the_spectrum_wherever_it_stands(tmp_path):
    found = restored(tmp_path, "counts,pixel,wavenumber,flag", FLUX, np.arange(120), 1e7 / X, FLUX % 2)
    np.testing.assert_allclose(found, [alone(), np.arange(120), 1e7 / X, FLUX % 2], rtol=1e-5)
    np.testing.assert_allclose(
        restored(tmp_path, "channel,counts", np.arange(120), FLUX)[1], alone(), rtol=1e-5
    )


def test_errors_find_their_spectra_and_the_results_errors_keep_x(tmp_path):
    found = restored(tmp_path, "nm,a,b,a_err,b_err", X, FLUX, FLUX, ERROR, ERROR[::-1])
    np.testing.assert_allclose(found[2], alone(variance=ERROR[::-1] ** 2), rtol=1e-5)
    found = restored(
        tmp_path, "error,flux,wavelength", ERROR, FLUX, X, errors=tmp_path / "e.csv", error_draws=10
    )
    np.testing.assert_allclose(found[1], alone(variance=ERROR**2), rtol=1e-5)
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "e.csv", delimiter=",", skiprows=1)[:, 2], X)


def test_a_picture_in_a_table_stays_one_and_a_spectrum_refuses_a_2d_psf(tmp_path):
    ramp, kernel = np.add.outer(FLUX[:20], 5.0 * np.arange(30)), td.psf.gaussian(1.0, 5)
    expected = td.deblur(ramp.T, kernel, measurement=True, **QUICK).T
    heading = ",".join(f"V{n}" for n in range(20))
    np.testing.assert_allclose(restored(tmp_path, heading, *ramp, psf=kernel), expected, rtol=1e-5)
    with pytest.raises(td.InputError, match=r"is a spectrum.*axes="):
        restored(tmp_path, "x," + heading[3:], *ramp, psf=kernel)
    found = restored(tmp_path, "x," + heading[3:], *ramp, psf=kernel, axes="YX")
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_the_output_changes_nothing_but_the_spectrum(tmp_path):
    rows = [[f"{x:.2f}".replace(".", ","), str(f), "007", f"#{x}; ½ µ"] for x, f in zip(X, FLUX, strict=True)]
    rows[3][0], rows[7][1] = "", "n/a"
    rows = [["Points", "120"], ["Wavenumber", "Counts", "ID", "Note"], ["cm⁻¹", "1/s²", "", "text"], *rows]
    with (tmp_path / "in.csv").open("w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file, delimiter=";").writerows(rows)
    td.restore(tmp_path / "in.csv", KERNEL, output=tmp_path / "out.csv", **QUICK)
    with (tmp_path / "out.csv").open(encoding="utf-8-sig") as file:
        found = list(csv.reader(file, delimiter=";"))
    assert found[:3] == rows[:3] and [[row[0], *row[2:]] for row in found] == [[r[0], *r[2:]] for r in rows]
    expected = alone(np.where(np.arange(120) == 7, np.nan, FLUX))
    np.testing.assert_allclose([float(row[1].replace(",", ".")) for row in found[3:]], expected, rtol=1e-5)
