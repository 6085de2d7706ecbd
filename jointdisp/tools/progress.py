"""Progress bars, which appear once a call has run for a while in a terminal or a notebook."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

SECONDS_BEFORE_BAR = 2.0


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def _bar(items: Iterable[Any] | None, description: str, delay: float, **options: Any) -> Any:
    # The text bar needs no widgets, so it also works in every notebook.
    from tqdm import tqdm

    options |= {"disable": not _is_interactive(), "leave": False, "mininterval": 0.5}
    return tqdm(items, description, delay=delay, **options)


class _Call:
    """The steps of one call, whose number is not known beforehand."""

    def __init__(self) -> None:
        self.start, self.steps = time.monotonic(), 0
        self.bar: Any = None

    def advance(self, activity: str) -> None:
        self.steps += 1
        if self.bar is not None:
            self.bar.desc = activity
            self.bar.update()
        elif time.monotonic() - self.start >= SECONDS_BEFORE_BAR:
            layout = "{desc}: step {n:,} [{elapsed}]"
            self.bar = _bar(None, activity, 0.0, initial=self.steps, bar_format=layout, miniters=1)
            if not self.bar.disable:
                self.bar.start_t -= time.monotonic() - self.start

    def hide(self) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None


# False where a loop with a bar of its own is under way.
_CURRENT: ContextVar[_Call | bool | None] = ContextVar("progress", default=None)


@contextmanager
def watched(silent: bool = False) -> Iterator[None]:
    """The outermost of these blocks shows the `tick`s within it, except those in a `silent` one."""
    if _CURRENT.get() is not None and not silent:
        yield
        return
    token = _CURRENT.set(False if silent else (call := _Call()))
    try:
        yield
    finally:
        _CURRENT.reset(token)
        if not silent:
            call.hide()


def tick(activity: str = "Fitting") -> None:
    """Count a step of a loop that may be long."""
    if isinstance(call := _CURRENT.get(), _Call):
        call.advance(activity)


def counted(items: Iterable[Any], total: int, description: str, per_item: int) -> list[Any]:
    """The items as they arrive, under a bar that counts `per_item` for each."""
    delay = SECONDS_BEFORE_BAR
    if isinstance(call := _CURRENT.get(), _Call):
        delay = max(delay - (time.monotonic() - call.start), 0.0)
        call.hide()
    return list(_bar(items, description, delay, total=total, unit_scale=per_item > 1 and per_item))
