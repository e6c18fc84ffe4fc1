"""A progress bar, shown only on a terminal's standard error or in a notebook."""

from __future__ import annotations

import html
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class _Bar(NamedTuple):
    advance: Callable[[int], None]
    wait: Callable[[str], None]  # shows why there is no progress, until the next advance


_HIDDEN = _Bar(lambda count: None, lambda reason: None)
_current = ContextVar("bar", default=_HIDDEN)


def advance(count: int) -> None:
    """Count further points as finished, on the bar that is being shown, if any."""
    _current.get().advance(count)


def waiting_for(reason: str) -> None:
    """Show why the current bar, if any, is not advancing."""
    _current.get().wait(reason)


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


@contextmanager
def _notebook_bar(label: str, total: int, done: int) -> Iterator[_Bar]:
    """A bar in plain HTML, since Rich would need widgets that a notebook may not have."""
    display = sys.modules["IPython"].display
    handle, finished = display.display(display.HTML(""), display_id=True), done

    def show(count: int, reason: str = "") -> None:
        nonlocal finished
        finished += count
        value, text = ("", reason) if reason else (f' value="{finished}"', f"{finished:,} of {total:,} points")
        handle.update(
            display.HTML(f'{html.escape(label)} <progress max="{total}"{value}></progress> {html.escape(text)}')
        )

    show(0)
    try:
        yield _Bar(show, lambda reason: show(0, reason))
    finally:
        handle.update(display.HTML(""))


@contextmanager
def _terminal_bar(label: str, total: int, done: int) -> Iterator[_Bar]:
    from rich import progress
    from rich.console import Console
    from rich.text import Text

    class Speed(progress.ProgressColumn):
        def render(self, task: progress.Task) -> Text:
            return Text(f"{task.speed:,.0f} points/s" if task.speed else "", style="progress.data.speed")

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        Speed(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        # Without a total the bar pulses, where it would stand at 0%.
        task, printed = bar.add_task(label, total=total if done else None, completed=done), set()

        def wait(reason: str) -> None:
            if reason not in printed:
                printed.add(reason)
                bar.console.print(reason, markup=False, highlight=False)

        yield _Bar(lambda count: bar.update(task, total=total, advance=count), wait)


@contextmanager
def progress_bar(label: str, total: int, *, shown: bool, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Yields the function that counts further points as finished."""
    if not (shown and (_in_notebook() or sys.stderr.isatty())):
        yield _HIDDEN.advance
        return
    with (_notebook_bar if _in_notebook() else _terminal_bar)(label, total, done) as bar:
        token = _current.set(bar)
        try:
            yield bar.advance
        finally:
            _current.reset(token)
