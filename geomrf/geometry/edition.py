"""Which edition of the rules for reading input is in force.

A stored model holds its input, and loading derives the neighbours, classes and times from it again. Its
estimates belong to what was derived when it was fitted, so it is read by the rules of that edition for good.
A correction that changes what is derived from accepted input, or refuses it, therefore asks `edition` first.
Warnings, and the reading of input that used to be refused, need not.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: That of files which name no edition.
FIRST_EDITION = 1
CURRENT_EDITION = 2

_edition: ContextVar[int] = ContextVar("edition", default=CURRENT_EDITION)


def edition() -> int:
    """The edition by which this thread reads input."""
    return _edition.get()


@contextmanager
def reading_by(number: int) -> Iterator[None]:
    """Read input by the rules of an edition.

    >>> with reading_by(FIRST_EDITION):
    ...     edition()
    1
    """
    token = _edition.set(number)
    try:
        yield
    finally:
        _edition.reset(token)
