"""What the commands print: plain lines, one-line errors and progress bars."""

import contextlib
import logging
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any, TextIO

from tqdm import tqdm

from .._utils.messages import LOG, DeblurWarning

# Work that ends sooner than this, in seconds, shows no bar.
_PROGRESS_DELAY = 2.0
# The bar that is shown, if any. A printed line ends it, or it would be drawn again after every line.
_shown: list[tqdm] = []


def _end_bar() -> None:
    while _shown:
        _shown.pop().close()


def _print(text: str, stream: TextIO) -> None:
    """Print one line. A file name can hold control characters, or ones that the terminal lacks."""
    line = "".join(c if c.isprintable() else " " for c in text)
    encoding = stream.encoding or "utf-8"
    _end_bar()
    # A reader that has gone away, as `head` does, is no reason to drop the work.
    with contextlib.suppress(BrokenPipeError):
        tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding), stream)
        stream.flush()


def complain(text: str) -> None:
    """Print an error."""
    _print(f"torchdeblur: error: {text}", sys.stderr)


class _Printer(logging.Handler):
    """Prints the library's notes, and the errors that a batch goes on past."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR:
            complain(record.getMessage())
        else:
            _print(record.getMessage(), sys.stdout)


@contextlib.contextmanager
def progress_bar() -> Iterator[None]:
    """Show the stage and the steps of whatever runs in the block, once it has gone on for a while."""
    from ..core.progress import progress

    started = time.monotonic()
    # In a log file every refresh stays, so there they are rare.
    interval = 0.2 if sys.stderr.isatty() else 10

    def show(stage: str, done: int, total: int | None) -> None:
        if time.monotonic() - started < _PROGRESS_DELAY:
            return
        bar = next(iter(_shown), None)
        if bar is None:
            bar = tqdm(desc=stage, total=total, unit="step", mininterval=interval, miniters=0, leave=False)
            _shown.append(bar)
        bar.set_description_str(stage, refresh=False)
        bar.total = total
        bar.update(done - bar.n)

    try:
        with progress(show):
            yield
    finally:
        _end_bar()


@contextlib.contextmanager
def session() -> Iterator[None]:
    """Print our notes and warnings as plain lines, and clean up after a `kill` as after Ctrl-C."""
    show_others = warnings.showwarning
    last = [""]

    def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if category is not DeblurWarning:
            show_others(message, category, *where, **more)
        elif last[0] != str(message):
            last[0] = str(message)
            _print(f"torchdeblur: warning: {message}", sys.stderr)

    with warnings.catch_warnings(), contextlib.ExitStack() as stack:
        warnings.showwarning = show
        stack.callback(LOG.setLevel, LOG.level)
        stack.callback(LOG.removeHandler, printer := _Printer())
        LOG.addHandler(printer)
        LOG.setLevel(logging.INFO)
        if threading.current_thread() is threading.main_thread():
            previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, previous)
        yield
