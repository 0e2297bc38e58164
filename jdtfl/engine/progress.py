"""Live progress on standard error, for terminals, notebooks and log files alike."""

import contextlib
import importlib.util
import math
import time
from collections.abc import Callable, Iterator

from rich import progress
from rich.console import Console
from rich.markup import escape

_LOG_EVERY_S = 20
_ESTIMATE_AFTER_SHARE, _ESTIMATE_AFTER_S = 0.2, 120

Update = Callable[..., None]


def say(message: str) -> None:
    """Print a message to standard error."""
    Console(stderr=True).print(message, markup=False, highlight=False, soft_wrap=True)


@contextlib.contextmanager
def progress_bar(label: str, total: int, unit: str, shown: bool) -> Iterator[Update]:
    """Show a progress bar, and yield its function `update(done, skipped=0, note="")`.

    Skipped work does not count towards the speed. A first update with nothing computed yet says
    that the work is being compiled. Unless it is `shown`, nothing is printed.
    """
    console = Console(stderr=True)
    # Without ipywidgets, a notebook would get a warning in place of the bar.
    has_bar = not console.is_jupyter or importlib.util.find_spec("ipywidgets") is not None
    live = has_bar and (console.is_terminal or console.is_jupyter)
    bar = progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[note]}", markup=False),
        progress.TimeElapsedColumn(),
        console=console,
        disable=not shown,
        refresh_per_second=4,
    )
    job = bar.add_task(escape(label), total=total, note="")
    began = logged = time.monotonic()
    started = False

    def update(done: int, skipped: int = 0, note: str = "") -> None:
        nonlocal logged, started
        now = time.monotonic()
        if not started and skipped == done < total:
            note = "(compiling, then computing)"
            logged = -math.inf  # Otherwise a log would be silent for as long as that takes.
        started = True
        text = f"{done:,}/{total:,} {unit} {note}".strip()
        # Early on, the time has mostly gone into compiling.
        can_estimate = (
            done - skipped > _ESTIMATE_AFTER_SHARE * (total - skipped)
            or now - began > _ESTIMATE_AFTER_S
        )
        if can_estimate and skipped < done < total:
            text += f", {format_duration((now - began) * (total - done) / (done - skipped))} left"
        bar.update(job, completed=done, note=text)
        if shown and not live and now - logged > _LOG_EVERY_S:
            logged = now
            say(f"{label}: {text}")

    with bar if shown and has_bar else contextlib.nullcontext():
        yield update


def format_duration(seconds: float) -> str:
    """Return a rough duration, such as "3 min"."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
