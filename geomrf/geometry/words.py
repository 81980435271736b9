"""Which of two words names the event of a binary response."""

import re
from os.path import commonprefix

from geomrf._errors import DataWarning, warn
from geomrf.geometry.edition import FIRST_EDITION, edition

# Words are in lower case, and in English or one of the larger European languages.
_NEGATIONS = {
    *("no", "not", "non", "none", "never", "neither", "without", "lacking", "free", "absent", "absence"),
    *("negative", "neg", "false", "nil", "other", "others", "outside", "nein", "nicht", "kein", "keine", "ohne"),
    *("falsch", "negativ", "pas", "sans", "aucun", "aucune", "faux", "absente", "sin", "sem", "senza", "não"),
    *("nao", "falso", "negativo", "ausente", "ausencia", "assente", "nee", "niet", "geen", "zonder", "nej"),
    *("nei", "ikke", "inte", "nie", "ne", "ei", "nem", "hayır", "нет", "не", "όχι"),
}  # fmt: skip
_PREFIXES = ("un", "non", "not", "no", "in", "im", "ir", "il", "dis", "des", "nicht", "a", "n")
_SUFFIXES = ("less", "free", "los", "frei")
_STEM = 4  # Letters that two forms of a word have in common, as "burned" and "burnt" do.
_AFFIRMATIONS = {
    "yes",
    "true",
    "present",
    "presence",
    "positive",
    "pos",
    "case",
    "event",
    "ja",
    "j",
    "da",
    "+",
}
#: Words for the state in which nothing has happened.
_BASELINES = {
    "healthy",
    "control",
    "background",
    "intact",
    "clean",
    "clear",
    "empty",
    "vacant",
    "gesund",
    "sain",
}
_FIRST_EDITION_BASELINES = {
    *("healthy", "uninfected", "unoccupied", "undamaged", "not present", "not detected", "control")
}  # fmt: skip


def event_is_first(first: str, second: str) -> bool:
    """Of two tidy words in alphabetical order the second is the event, unless their meaning says otherwise.

    >>> event_is_first("burned", "unburned"), event_is_first("absent", "present")
    (True, False)
    """
    if edition() == FIRST_EDITION:  # Its estimates are for the event that it chose.
        return second in _FIRST_EDITION_BASELINES
    ranks = _rank(first, second), _rank(second, first)
    event, other = (first, second) if ranks[0] > ranks[1] else (second, first)
    if event in _BASELINES and negates(other, event):
        warn(
            f"The event is {event!r}, since {other!r} is its negation. To model {other!r}, pass the response "
            "as True and False.",
            DataWarning,
        )
    return event == first


def negates(word: str, other: str) -> bool:
    """Whether a word is negated, by itself or as the opposite of the ``other``."""
    parts = re.findall(r"[^\W\d_]+", word)
    letters, stem = "".join(parts), "".join(re.findall(r"[^\W\d_]+", other))
    if _NEGATIONS.intersection(parts) or re.fullmatch(r"\D*[-–—]", word) or word == f"~{other}":
        return True
    if re.fullmatch(r"non.{4,}|un(?!der|it|if).+(ed|t|n)", letters):
        return True
    bare = [letters.removeprefix(prefix) for prefix in _PREFIXES if letters.startswith(prefix)]
    bare += [letters.removesuffix(suffix) for suffix in _SUFFIXES if letters.endswith(suffix)]
    return bool(stem) and any(rest == stem or len(commonprefix([rest, stem])) >= _STEM for rest in bare)


def _rank(word: str, other: str) -> int:
    """How much a word sounds like the event."""
    if negates(word, other):
        return -2
    return (word in _AFFIRMATIONS) - (word in _BASELINES)
