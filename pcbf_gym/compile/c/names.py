"""Identifiers, numbers and comments, as C spells them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

from pcbf_gym.compile.c.nodes import UnprintableError
from pcbf_gym.compile.instructions import LIBRARY_CALLS

LARGEST_INT = 2**31 - 1
_KEYWORDS = """asm auto bool break case char const continue default do double else enum extern false float for
goto if inline int long register restrict return short signed sizeof static struct switch true typedef typeof
union unsigned void volatile while linux unix"""
_LIBRARY = "sqrt fabs floor ceil copysign isnan memcpy memmove memset"
RESERVED = frozenset((*_KEYWORDS.split(), *_LIBRARY.split(), *LIBRARY_CALLS.values()))


class Names:
    """Gives out identifiers that differ from each other, and from those `taken`."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self.taken = {*RESERVED, *taken}

    def new(self, wish: str) -> str:
        words = re.findall(r"[A-Z]?[a-z0-9]+|[A-Z]+", re.sub(r"<\w+>", "", wish))
        name = stem = "_".join(words).lower() or "turn"  # as for `_`
        count = 1
        while name in self.taken:
            count += 1
            name = f"{stem}_{count}"
        self.taken.add(name)
        return name


def real(value: float) -> str:
    """The shortest digits that give exactly this double."""
    if math.isfinite(value):
        return repr(float(value))
    return "(double)NAN" if math.isnan(value) else "HUGE_VAL" if value > 0 else "-HUGE_VAL"


def integer(value: float) -> str:
    if abs(value) > LARGEST_INT:
        raise UnprintableError(f"it uses the whole number {value}, which needs more than 32 bits")
    return str(int(value))


def commented(text: str) -> str:
    """One line that can neither end a comment nor draw a warning within it."""
    visible = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", visible)
