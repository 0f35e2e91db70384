"""Masks of safe actions in the form that sb3-contrib's `MaskablePPO` takes."""

import functools

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]

MASKS = "action_masks"  # the method that MaskablePPO looks for
_MOST_REMEMBERED = 4096  # patterns of safe actions; a run meets the same few again and again


def per_entry(safe: Mask, sizes: tuple[int, ...]) -> Mask:
    """One mask for each entry of an action, end to end, such that every combination they allow is `safe`.

    No further value can be allowed in any entry without letting an unsafe combination in.

    >>> per_entry(np.array([True, True, True, True, False, False]), (2, 3)).astype(int)
    array([1, 0, 1, 1, 1])
    """
    return safe if len(sizes) == 1 else _maximal_product(safe.tobytes(), sizes).copy()


@functools.lru_cache(_MOST_REMEMBERED)
def _maximal_product(safe: bytes, sizes: tuple[int, ...]) -> Mask:
    unsafe = ~np.frombuffer(safe, bool).reshape(sizes)
    allowed = [np.ones(size, bool) for size in sizes]
    while unsafe[np.ix_(*allowed)].any():
        # The worst value never holds all the safe actions left: another of its entry would be worse.
        shares = [
            np.where(mask, _unsafe_shares(unsafe, allowed, entry), 0.0) * (mask.sum() > 1)
            for entry, mask in enumerate(allowed)
        ]
        worst = int(np.argmax([each.max() for each in shares]))
        allowed[worst][shares[worst].argmax()] = False
    for entry in range(len(sizes)):  # what was dropped early may do no harm any more
        allowed[entry] = _unsafe_shares(unsafe, allowed, entry) == 0
    return np.concatenate(allowed)


def _unsafe_shares(unsafe: Mask, allowed: list[Mask], entry: int) -> np.ndarray:
    """For each value of one entry, the share of its combinations with the allowed others that is unsafe."""
    masks = [*allowed[:entry], np.ones_like(allowed[entry]), *allowed[entry + 1 :]]
    return np.moveaxis(unsafe[np.ix_(*masks)], entry, 0).reshape(unsafe.shape[entry], -1).mean(axis=1)
