"""Each option is declared once, and the signature, the flags and the messages follow from that."""

import inspect
import pickle

import numpy as np
import pytest

import torchdeblur as td
from tests.scenes import G, observed
from torchdeblur.cli import build_parser, main, options
from torchdeblur.pipeline.options import FIELDS, RunOptions

Y = observed(32)[1].numpy()


@pytest.mark.parametrize("function", [td.restore, td.deblur, td.restore_files, td.choose])
def test_the_signature_and_the_help_show_every_option(function):
    parameters = inspect.signature(function).parameters
    assert set(FIELDS) <= set(parameters) and parameters["error_draws"].default == 100
    assert all(f"{name}: " in function.__doc__ for name in FIELDS)


def test_flags_give_the_options_that_keywords_do():
    line = (
        "deblur a -o b --psf-size 3x5 --no-inspect --no-linear --psf-raw --max-memory 1GiB --background -2.5"
    )
    given = options.keywords(
        build_parser().parse_args([*line.split(), "--depth", "0,2", "--iterations", "7"])
    )
    assert given.pop("inputs") and RunOptions.of(given) == RunOptions.of(
        {
            "output": "b",
            "psf_size": [3, 5],
            "inspect": False,
            "linear": False,
            "psf_raw": True,
            "device": "auto",
        }
        | {"max_memory": 2**30, "background": -2.5, "depth": (0, 2), "iterations": 7}
    )


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("gain", 2),
        ("psf_size", 0),
        ("psf_grid", 2),
        ("voxel_size", 1),
        ("error_draws", 3),
        ("max_memory", "much"),
        ("saturation", "high"),
        ("read_noise", -1),
        ("sample_index", 1.4),
        ("target_fwhm", "wide"),
        ("dtype", "complex64"),
        ("device", "abacus"),
        ("sigma", 1e30),
    ],
)
def test_an_error_names_the_option_as_its_caller_spells_it(name, value, tmp_path, capsys):
    with pytest.raises(td.InputError, match=name) as caught:
        td.restore(Y, "disk:2", **{name: value})
    assert "--" not in str(caught.value)
    np.save(tmp_path / "y.npy", Y)
    flag = "--" + name.replace("_", "-")
    assert (
        main(
            [
                "deblur",
                str(tmp_path / "y.npy"),
                "--psf",
                "disk:2",
                flag,
                str(value),
                "-o",
                str(tmp_path / "x.npy"),
            ]
        )
        == 2
    )
    assert flag in capsys.readouterr().err


def test_a_psf_files_part_goes_by_its_own_option(tmp_path):
    np.savez(tmp_path / "psfs.npz", a=G, b=G)
    with pytest.raises(td.InputError, match="psf_part="):
        td.restore(Y, tmp_path / "psfs.npz")


def test_notes_are_sentences_that_know_their_kind_and_samples():
    y = np.stack([Y, Y, Y])[:, None]
    y[2, 0, 9, 9] = 7
    notes = pickle.loads(pickle.dumps(td.restore(y, G, method="wiener").notes))
    assert [(one.kind, one.samples, one.is_warning) for one in notes if "hot pixels" in one] == [
        ("defects", ((2, 0),), False)
    ]
    assert all(one == one.message + "." for one in notes)
