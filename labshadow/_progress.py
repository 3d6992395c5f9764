"""Progress bars: shown on a terminal once work has lasted a second, silent elsewhere."""

import functools
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")

_DELAY_SECONDS = 1.0
_screen = threading.Lock()


def _on_terminal() -> bool:
    return bool(sys.stderr and sys.stderr.isatty())


@functools.cache
def announce(message: str) -> None:
    """Say on a terminal why there is a wait, once in a process."""
    if _screen.locked() or _on_terminal():  # a bar stands in for stderr, and prints the line above itself
        print(message, file=sys.stderr, flush=True)


@contextmanager
def progress(description: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances the bar. Only the outermost bar is drawn."""
    if not (_on_terminal() and _screen.acquire(blocking=False)):
        yield lambda _amount: None
        return
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True)
    task = bar.add_task(description, total=None if total == 1 else total)  # one step can only pulse
    # A timer, so that the bar also appears during one long step.
    timer = threading.Timer(_DELAY_SECONDS, bar.start)
    timer.daemon = True
    timer.start()
    try:
        yield lambda amount: bar.advance(task, amount)
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
        _screen.release()


def track(items: Iterable[Item], description: str, total: int) -> Iterator[Item]:
    """Iterate with a progress bar."""
    with progress(description, total) as advance:
        for item in items:
            yield item
            advance(1)
