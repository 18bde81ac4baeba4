"""Text files as editors, spreadsheets and shells save them."""

import codecs


def decode(content: bytes) -> str | None:
    """The text in UTF-8, UTF-16 or Windows' Western code page; `None` for bytes that are not text."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content[:2]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be", errors="replace")
    if b"\0" in content:
        return None
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")
