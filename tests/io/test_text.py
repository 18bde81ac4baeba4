import numpy as np
import pytest

from torchdeblur import io

TABLE = [[0, 0.125, 0], [0.25, 1.5, -0.5]]


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "psf.txt").write_bytes(text.encode(encoding))
    return io.read(tmp_path / "psf.txt").data.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "0 0.125 0\n0.25 1.5 -0.5",
        "0,0.125,0\r\n0.25,1.5,-0.5\r\n",
        "0, .125, 0,\r.25, 1.5, −0.5,\r",
        "0;0,125;0\n0,25;1,5;-0,5\n;;\n",
        "0\t0,125\t0\n\n0,25\t1,5\t-0,5\n",
        "  0    0,125  0\n  0,25 1,5   -0,5\n",
        '0,"0,125",0\n"0,25","1,5","-0,5"\n',
        "PSF of lens 2, 3 x 2\n\n0 1.25e-1 0 # top\n1/4 15D-1 -50%\nmeasured on Monday\n",
        "sep=;\nleft;middle;right\n0;0.125;0\n0.25;1.5;-0.5\n",
        "NPOINTS,2,3\nXYDATA\n0,0.125,0\n0.25,1.5,-0.5\n",
        "# a b c\n# in counts\n0 0.125 0\n0.25 1.5 -0.5\n",
        ",0,1,2\n0,0,0.125,0\n1,0.25,1.5,-0.5\n",
        '"","V1","V2","V3"\n"1",0,0.125,0\n"2",0.25,1.5,-0.5\n',
        "| 0 | 0.125 | 0 |\n|---|---|---|\n| 0.25 | 1.5 | -0.5 |\n",
        "[[0, 0.125, 0], [0.25, 1.5, -0.5]]",
        "array([[ 0.   ,  0.125,  0.   ],\n       [ 0.25 ,  1.5  , -0.5  ]])",
        "h = [0 0.125 0; 0.25 1.5 -0.5];",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_usual_ways_to_type_a_table(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == TABLE


def test_whole_numbers_between_commas_are_columns(tmp_path):
    assert read(tmp_path, "0,1,0\n1,4,1\n0,1,0") == [[0, 1, 0], [1, 4, 1], [0, 1, 0]]
    assert read(tmp_path, "1,2,1") == [[1, 2, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2 3\n4 5\n", "line 2 has 2 values"),
        ("1 2 3\n4 five 6\n7 8 9", "line 2: 'five'"),
        ("1 2 3\n4 5 6\n7 oops no", "line 3"),
        ("n/a,2,3\n4,5,6", "line 1: 'n/a'"),
        ("#DIV/0!,2,3\n4,5,6", "line 1: '#DIV/0!'"),
        (",0.2,3\n4,5,6\n7,8,9", "line 1 has an empty cell"),
        ("1;;3\n4;5;6", "line 1 has an empty cell"),
        ("10;1,250;10\n", "decimal comma or a thousands separator"),
        ("0,25\n0,5\n0,25", "two columns or one number"),
        ("just words", "not an image"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize("name", ["a.txt", "a.csv"])
def test_round_trip(tmp_path, name):
    rng = np.random.default_rng(0)
    for _ in range(20):
        table = rng.normal(size=rng.integers(1, 6, 2)) * 10.0 ** rng.integers(-8, 8)
        io.write(tmp_path / name, table)
        np.testing.assert_array_equal(io.read(tmp_path / name), table)
