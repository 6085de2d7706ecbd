"""Progress bars, which appear once a call has run for a while in a terminal or a notebook."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

SECONDS_BEFORE_BAR = 2.0
_SECONDS_BETWEEN_UPDATES = 0.5


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def _bar(items: Iterable[Any] | None, description: str, delay: float, **options: Any) -> Any:
    # The text bar needs no widgets, so it also works in every notebook.
    from tqdm import tqdm

    options |= {"leave": False, "mininterval": _SECONDS_BETWEEN_UPDATES}
    return tqdm(items, description, delay=delay, **options)


class _Call:
    """The steps of one call, whose number is not known beforehand.

    A thread keeps the clock, since one step may take minutes.
    """

    def __init__(self) -> None:
        self.start, self.steps, self.activity = time.monotonic(), 0, "Working"
        self._bar: Any = None
        self._lock, self._ended, self._is_hidden = threading.Lock(), threading.Event(), False
        threading.Thread(target=self._keep_time, daemon=True).start()

    def _keep_time(self) -> None:
        while not self._ended.wait(_SECONDS_BETWEEN_UPDATES):
            self._show()

    def _show(self) -> None:
        with self._lock:
            elapsed = time.monotonic() - self.start
            if self._is_hidden or elapsed < SECONDS_BEFORE_BAR:
                return
            if self._bar is None:
                self._bar = _bar(None, "", 0.0, bar_format="{desc}")
            self._bar.set_description_str(f"{self.activity}: step {self.steps:,} [{elapsed:.0f} s]")

    def advance(self, activity: str) -> None:
        self.steps, self.activity = self.steps + 1, activity
        if self._bar is None:
            self._show()

    def set_hidden(self, is_hidden: bool) -> None:
        with self._lock:
            self._is_hidden = is_hidden
            if is_hidden and self._bar is not None:
                self._bar.close()
                self._bar = None

    def end(self) -> None:
        self._ended.set()
        self.set_hidden(True)


# False where nobody watches, or where a loop with a bar of its own is under way.
_CURRENT: ContextVar[_Call | bool | None] = ContextVar("progress", default=None)


@contextmanager
def watched(silent: bool = False) -> Iterator[None]:
    """The outermost of these blocks shows the `tick`s within it, except those in a `silent` one."""
    if _CURRENT.get() is not None and not silent:
        yield
        return
    call = not silent and _is_interactive() and _Call()
    token = _CURRENT.set(call)
    try:
        yield
    finally:
        _CURRENT.reset(token)
        if call:
            call.end()


def tick(activity: str = "Fitting") -> None:
    """Count a step of a loop that may be long."""
    if isinstance(call := _CURRENT.get(), _Call):
        call.advance(activity)


def counted(items: Iterable[Any], total: int, description: str, per_item: int) -> list[Any]:
    """The items as they arrive, under a bar that counts `per_item` for each."""
    if not isinstance(call := _CURRENT.get(), _Call):
        return list(items)
    delay = max(SECONDS_BEFORE_BAR - (time.monotonic() - call.start), 0.0)
    call.set_hidden(True)
    found = list(_bar(items, description, delay, total=total, unit_scale=per_item > 1 and per_item))
    call.set_hidden(False)
    return found
