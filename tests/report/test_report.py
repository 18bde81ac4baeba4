import io

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchdeblur as td
from torchdeblur import report


def panels(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=20)
    return {axes.get_title(): axes for axes in figure.axes}


def test_the_residual_is_what_the_result_fails_to_explain():
    sharp, noise = torch.rand(1, 40, 50), 0.01 * torch.randn(1, 40, 50)
    psf = torch.tensor([[0, 0, 0], [0, 2, 1], [1, 0, 0]]) / 4
    observed = torch.tensor(ndimage.convolve(sharp[0], psf)) + noise
    history = {"q": torch.tensor([[1.0], [1.5]]), "score": torch.tensor([[3.0], [2.0]])}
    drawn = panels(report.restoration(observed, sharp, psf, history))
    np.testing.assert_allclose(
        drawn["Residual"].images[0].get_array()[1:-1, 1:-1], noise[0, 1:-1, 1:-1], atol=1e-5
    )
    assert drawn["Exponent q"].lines[0].get_xydata().tolist() == [[1, 1], [2, 1.5]]
    assert {"Log-odds of stopping", "Spectrum of the input", "Spectrum of the residual"} < set(drawn)


@pytest.mark.parametrize(
    "image", [torch.zeros(1, 1, 5), torch.ones(3, 9, 9), torch.full((1, 9, 9), torch.nan)]
)
def test_flat_tiny_and_missing_images_and_a_title_that_is_not_mathematics(image):
    figure = report.restoration(image, image.nan_to_num(), td.psf.box(3), title=r"$\broken{$.tif")
    assert "Residual" in panels(figure)
    assert figure.get_suptitle() == r"$\broken{$.tif"


def test_a_grid_is_drawn_as_a_mosaic():
    drawn = panels(report.psf(td.psf.Grid(torch.rand(2, 3, 5, 7))))
    assert drawn["PSF (square-root scale)"].images[0].get_array().shape == (10, 21)
