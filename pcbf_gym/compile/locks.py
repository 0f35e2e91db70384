"""Locks that a forked child never finds held by a thread that it does not have."""

from __future__ import annotations

import os
import threading
from typing import Any
from weakref import WeakSet

# Held to design a filter and to compile. LLVM serves one thread at a time, and holds locks of its own, as
# `cached_property` does. So a fork waits until nothing is being built.
BUILDING = threading.RLock()

_OWNERS: WeakSet[Any] = WeakSet()


def give_lock(owner: Any) -> None:
    """Sets `owner.lock`. A child gets a new one, so what it guards must bear being left half used."""
    owner.lock = threading.RLock()
    _OWNERS.add(owner)


def _in_child() -> None:
    BUILDING.release()
    for owner in _OWNERS:
        owner.lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=BUILDING.acquire, after_in_parent=BUILDING.release, after_in_child=_in_child)
