"""Draw the tutorials' pictures from their own code: python -m docs.tutorial_pictures."""

import contextlib
import tempfile

from benchmarks.pictures import draw
from tests.test_docs import TUTORIALS, run_blocks

for page in TUTORIALS:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        names = run_blocks(page)
    truth = names["truth"].squeeze()
    panels = [(name, image.squeeze()) for name, image in {**names["results"], "Truth": truth}.items()]
    rows = [panels]
    if truth.ndim == 3:
        depth, height, _ = truth.shape
        stacks = [(name, stack / truth.max()) for name, stack in panels]
        rows = [
            [(f"{name}, xy", stack[depth // 2]) for name, stack in stacks],
            [(f"{name}, xz", stack[:, height // 2].repeat_interleave(3, 0)) for name, stack in stacks],
        ]
    draw(f"{page.stem}.jpg", rows, 2.1)
