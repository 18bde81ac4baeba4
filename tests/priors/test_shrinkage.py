import pytest
import torch

from torchdeblur.priors import Denoiser, Garrote, GeneralisedGaussian

SIGMA = torch.tensor(0.1).double()


@pytest.mark.parametrize("rule", [Garrote(), *(GeneralisedGaussian(p, 20) for p in (1, 1.4, 2))])
def test_a_rule_minimises_its_penalty(rule):
    noisy, grid = torch.linspace(-1, 1, 21).double(), torch.linspace(-1, 1, 20001).double()
    expected = grid[((grid - noisy[:, None]).square() + rule.penalty(grid, SIGMA)).argmin(1)]
    found = noisy
    for _ in range(100):
        found = rule(noisy, SIGMA, found)
    torch.testing.assert_close(found, expected, atol=2e-4, rtol=0)


def test_the_papers_formulas():
    noisy = torch.tensor([-0.5, 0.1, 0.4]).double()
    torch.testing.assert_close(Garrote()(noisy, SIGMA, noisy), (noisy**2 - 0.03).relu() / noisy)
    threshold = 0.01 * 20 * 0.7 * noisy.abs() ** -0.3 / 2
    expected = noisy.sign() * (noisy.abs() - threshold).relu()
    torch.testing.assert_close(GeneralisedGaussian(0.7, 20)(noisy, SIGMA, noisy), expected)


def test_the_denoiser_is_homogeneous_at_any_size():
    denoiser, image, level = Denoiser((4, 6)), torch.randn(2, 13, 18), torch.tensor([0.1, 0.3])
    torch.testing.assert_close(denoiser(8 * image, 8 * level), 8 * denoiser(image, level))


@pytest.mark.parametrize(("widths", "blocks"), [((4,), 1), ((4, 6), 2), ((4, 4, 4), 1)])
def test_the_denoiser_gives_a_large_frame_the_same_result_in_tiles(widths, blocks, monkeypatch):
    denoiser, level = Denoiser(widths, blocks), torch.tensor([0.1, 0.3]).double()
    image = torch.randn(2, 231, 250, generator=torch.Generator().manual_seed(0)).double()
    whole, shapes = denoiser(image, level), []
    monkeypatch.setattr("torchdeblur.priors.denoiser._LARGE", 1000)
    monkeypatch.setattr("torchdeblur.priors.denoiser._TILE", 60)
    denoiser.head.register_forward_hook(lambda _, given, __: shapes.append(given[0].shape))
    torch.testing.assert_close(denoiser(image, level), whole, atol=1e-13, rtol=0)
    assert len(shapes) >= 16
