"""What the commands print: plain lines, one-line errors and progress bars."""

import contextlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any, TextIO

from tqdm import tqdm

# Work that ends sooner than this, in seconds, shows no bar.
_PROGRESS_DELAY = 2.0


def _print(text: str, stream: TextIO) -> None:
    """Print one line. A file name can hold control characters, or ones that the terminal lacks."""
    line = "".join(c if c.isprintable() else " " for c in text)
    encoding = stream.encoding or "utf-8"
    # A reader that has gone away, as `head` does, is no reason to drop the work.
    with contextlib.suppress(BrokenPipeError):
        _TickingBar.clear_shown()
        print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def say(text: str) -> None:
    """Tell the user what was chosen or done."""
    _print(text, sys.stdout)


def is_bad_input(error: BaseException) -> bool:
    """Whether an error is for the user to mend, and so gets one line rather than a traceback."""
    if os.environ.get("TORCHDEBLUR_TRACEBACK"):
        return False
    if isinstance(error, RuntimeError):
        return any(words in str(error) for words in ("out of memory", "can't allocate memory"))
    return isinstance(error, ValueError | TypeError | OSError | ImportError | MemoryError)


def complain(error: BaseException | str) -> None:
    """Print an error as one line."""
    text = " ".join(str(error).split()) or type(error).__name__
    if isinstance(error, OSError) and error.filename and error.strerror:
        text = f"{error.filename}: {error.strerror}"
    elif isinstance(error, RuntimeError):
        text = "out of memory; deblur works in smaller tiles with --max-memory"
    _print(f"torchdeblur: error: {text}", sys.stderr)


class _TickingBar(tqdm):
    """A bar whose clock runs between updates too: a solver can rehearse for long before its first step."""

    @classmethod
    def clear_shown(cls) -> None:
        """Make room for a line. `tqdm.write` would also bring out bars whose delay has not passed."""
        for bar in list(cls._instances):
            if bar.last_print_t >= bar.start_t + bar.delay:
                bar.clear()

    def __init__(self, **options: Any) -> None:
        self._closed = threading.Event()
        super().__init__(miniters=0, **options)
        threading.Thread(target=self._tick, daemon=True).start()

    def _tick(self) -> None:
        while not self._closed.wait(1):
            self.update(0)

    def close(self) -> None:
        self._closed.set()
        super().close()


def progress(description: str, total: int | None = None, unit: str = "step") -> tqdm:
    """A progress bar that only appears on long work. Use it as a context, and call `update()`."""
    # In a log file every refresh stays, so there they are rare.
    interval = 0.2 if sys.stderr.isatty() else 10
    return _TickingBar(
        desc=description, total=total, unit=unit, delay=_PROGRESS_DELAY, mininterval=interval, leave=False
    )


@contextlib.contextmanager
def session() -> Iterator[None]:
    """Print our warnings as plain lines, and clean up after a `kill` as after Ctrl-C."""
    show_others = warnings.showwarning
    last = [""]

    def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        # By name, because the class comes with torch.
        if category.__name__ != "DeblurWarning":
            show_others(message, category, *where, **more)
        elif last[0] != str(message):
            last[0] = str(message)
            _print(f"torchdeblur: warning: {message}", sys.stderr)

    with warnings.catch_warnings(), contextlib.ExitStack() as stack:
        warnings.showwarning = show
        if threading.current_thread() is threading.main_thread():
            previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, previous)
        yield
