"""A hook of the manual's build, which fills in the table of `td.restore`'s options from their source."""

from typing import Any

from torchdeblur.pipeline.options import FIELDS


def on_page_markdown(markdown: str, **_: Any) -> str:
    """The page, with the table in the place of its mark."""
    rows = [f"| `{name}` | `{one.default!r}` | {one.metadata['help']} |" for name, one in FIELDS.items()]
    table = ["| Keyword | Default | Meaning |", "| --- | --- | --- |", *rows]
    return markdown.replace("<!-- options -->", "\n".join(table))
