import os
from typing import NamedTuple

import pytest

from torchdeblur.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run a command line in an empty folder. Unless `status` says otherwise, it must succeed."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more, status=0):
        outcome = Outcome(main([*line.split(), *map(os.fspath, more)]), *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return run
