"""The published figures, on the public test images."""

import pytest

import torchdeblur as td
from benchmarks import multiframe as cases

pytestmark = pytest.mark.usefixtures("data")


@pytest.mark.parametrize(
    ("scheme", "make", "least"),
    [
        ("joint", lambda: cases.boxes(40), 32.2),
        ("joint", lambda: cases.boxes(30), 27.0),
        ("joint", cases.levin_kernels, 35.9),
        ("joint", lambda: cases.real_shake(1), 36.0),
        ("joint", lambda: cases.real_shake(2), 37.4),
        ("joint", lambda: cases.real_shake(1, (5, 6, 7, 8)), 36.0),
        ("joint", lambda: cases.real_shake(2, (5, 6, 7, 8)), 36.0),
        ("joint", cases.already_sharp, 44.0),
        ("fourier", lambda: cases.boxes(30), 27.5),
        ("fourier", cases.levin_kernels, 34.5),
    ],
)
def test_quality(scheme, make, least):
    case = make()
    # One pass is a seventh of the default's work. The benchmarks measure the default.
    solver = case.solver(scheme=scheme, iterations=10 if scheme == "joint" else "auto")
    assert case.score(solver(case.frames)) >= least


def test_the_fourier_scheme_finds_the_boxes():
    case = cases.boxes(40)
    result = case.solver(scheme="fourier").solve(case.frames)
    assert case.score(result.image) >= 31.0
    assert cases.psf_correlation(result.psf, case.psfs) >= 0.97


def test_the_fourier_scheme_stays_bounded_on_real_shake():
    case = cases.real_shake(1)
    assert case.score(case.solver(scheme="fourier", iterations=40)(case.frames)) > 22


def test_the_cine():
    clip = cases.cine()
    restored = td.VideoDeblur.ultrasound()(clip)
    chosen = clip[cases.CINE_FRAMES]
    before, after = (cases.cine_scores(frames, chosen) for frames in (chosen, restored[cases.CINE_FRAMES]))
    assert after[0] <= 0.8 * before[0] and after[1] <= 0.8 * before[1]
    assert after[2] >= 0.8 * before[2] and after[3] >= 0.94
    still = (clip == clip[0]).all(0)
    assert still.float().mean() > 0.5 and (restored == clip)[:, still].all()
