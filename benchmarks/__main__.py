"""Measure the figures of docs/benchmarks.md and docs/papers.md.

    python -m benchmarks benchmarks|papers|SECTION... [--device cuda] [--write]

The test images are found through TORCHDEBLUR_DATA. Times need a machine that is otherwise idle.
"""

import argparse
import importlib
import re
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"
# For each page, its sections and the function that writes each.
PAGES = {
    "benchmarks": {
        name: f"{name}.run"
        for name in (
            "quality",
            "stopping",
            "flawed",
            "forward_models",
            "operators",
            "microscopy",
            "astronomy",
            "ultrasound",
            "learned",
            "fine_tuning",
            "own_data",
            "plug_and_play",
            "sparsifiers",
            "classifier",
            "qml",
            "photographs",
            "motion",
            "unseen",
            "multiframe",
            "speed",
            "throughput",
            "operations",
            "card",
            "scale",
        )
    }
    | {"workers": "scale.workers"},
    "papers": {
        "poisson": "papers.poisson",
        "boa": "papers.boa",
        "qml-paper": "qml.papers",
        "multiframe-paper": "multiframe.papers",
    },
}


def replace(page, section, text):
    """Put `text` between a section's two marks in a page."""
    path, marks = DOCS / f"{page}.md", (f"<!-- {section} -->", f"<!-- /{section} -->")
    body = f"{marks[0]}\n\n{text.strip()}\n\n{marks[1]}"
    path.write_text(
        re.sub(".*".join(marks), lambda _: body, path.read_text("utf-8"), flags=re.DOTALL), "utf-8"
    )


def main():
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    known = [*PAGES, *(section for sections in PAGES.values() for section in sections)]
    parser.add_argument("names", nargs="*", default=["benchmarks"], help=", ".join(known))
    parser.add_argument("--device", default="cpu", help="where the timed work runs")
    parser.add_argument("--write", action="store_true", help="also put the results into the docs")
    args = parser.parse_args()
    if unknown := set(args.names) - set(known):
        parser.error(f"no page or section is named {', '.join(unknown)}")
    for page, sections in PAGES.items():
        for section, target in sections.items():
            if {page, section} & set(args.names):
                module, name = target.split(".")
                function = getattr(importlib.import_module(f"benchmarks.{module}"), name)
                text = function(args.device) if page == "benchmarks" else function()
                print(f"## {section}\n\n{text}\n", flush=True)
                if args.write:
                    replace(page, section, text)


if __name__ == "__main__":
    main()
