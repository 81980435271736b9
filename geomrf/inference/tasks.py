"""Independent tasks through joblib, and progress bars."""

import numbers
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from tqdm.auto import tqdm

from geomrf._errors import InputError, check_choice

Result = TypeVar("Result")


def check_run_options(n_jobs: Any, show: Any) -> None:
    """Refuse an ``n_jobs`` or a ``progress`` that means nothing."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise InputError(f"n_jobs must be None, a number of workers or -1 for all cores; got {n_jobs!r}.")
    check_choice("progress", show, ("auto", True, False))


def progress_bar(show: bool | str, description: str, total: float | None = None, unit: str = "it") -> Any:
    """A bar on standard error. With ``"auto"`` it appears only once the work has taken a few seconds."""
    delay = 3 * (show == "auto")
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    pause = 0.1 if watched or not delay else 10  # A log file keeps every redrawing.
    return tqdm(
        desc=description,
        total=total,
        unit=unit,
        disable=not show,
        delay=delay,
        mininterval=pause,
        leave=False,
    )


def run_tasks(
    function: Callable[[Any], Result],
    items: Sequence[Any],
    *,
    n_jobs: int | None = None,
    show: bool | str = False,
    description: str = "",
) -> list[Result]:
    """``[function(item) for item in items]`` on threads, or on the backend that the user gave joblib.

    A task may run in another process, and twice if its worker dies. So ``function`` must be picklable, must
    not change what it is given, and must take its randomness from its item. Its warnings are lost. Ctrl-C
    does not stop a running task, so keep each one short.
    """
    results = []
    with progress_bar(show, description, len(items)) as bar, Parallel(n_jobs, prefer="threads") as parallel:
        # Not every backend can return results one by one, so the bar moves between rounds.
        size = max(8 * effective_n_jobs(parallel.n_jobs), len(items) // 50) if show else len(items)
        for first in range(0, len(items), max(size, 1)):
            results += parallel(delayed(function)(item) for item in items[first : first + size])
            bar.update(len(results) - bar.n)
    return results
