import torch

import torchdeblur as td
from torchdeblur._utils.messages import note
from torchdeblur.cli import console


def test_a_finished_bar_is_not_drawn_again_after_each_line(monkeypatch, capsys):
    monkeypatch.setattr(console, "_PROGRESS_DELAY", 0)
    with console.session(), console.progress_bar():
        for _ in range(2):
            td.AALR(3)(torch.rand(16, 16), td.psf.gaussian(1))
            assert "AALR" in capsys.readouterr().err
            for line in ("one", "two", "three"):
                note(line, "output")
            printed = capsys.readouterr()
            assert printed.out.split() == ["one", "two", "three"] and "AALR" not in printed.err
