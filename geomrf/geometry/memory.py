"""Refusing a design matrix before its memory is spent."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from geomrf._errors import LimitError

#: What the largest lattice needs with a few covariates.
MOST_BYTES = 15e9
_BYTES_PER_ROW = 200
#: A fit holds the matrix, and up to five weighted or reordered copies.
_BYTES_PER_VALUE = 50
_ALWAYS_AVAILABLE = 2e8


def check_design_size(rows: int, columns: int) -> None:
    """Refuse a design that is past the limit, or past the memory that this process may have."""
    needed = rows * (_BYTES_PER_ROW + _BYTES_PER_VALUE * columns)
    if needed > _ALWAYS_AVAILABLE and needed > (limit := min(MOST_BYTES, _allowance())):
        source = "the limit is" if limit == MOST_BYTES else "this process may use only"
        raise LimitError(
            f"{rows:,} rows with {columns:,} columns of covariates, of which each class takes one, need about "
            f"{needed / 1e9:.1f} GB, and {source} {limit / 1e9:.1f} GB. Merge classes, leave out covariates, or "
            "analyse a part or a coarser grid."
        )


def _allowance() -> float:
    """The least of the machine's, the container's and the process's limit, as far as they can be known."""
    limits = [float("inf")]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        for name in ("memory.max", "memory/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limit for limit in limits if limit > 0)
