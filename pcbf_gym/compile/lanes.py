"""Vector operations for compiled methods. They take `LANES` entries at a time, so arrays are padded."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from pcbf_gym.arrays import Array

Rows: TypeAlias = Array  # marks an argument that has two axes

LANES = 8  # on every processor, so that sums are rounded alike
_CACHE_LINE = 64  # bytes


def padded(*shape: int) -> Array:
    """Zeros with the last axis rounded up to whole lanes, each within one cache line."""
    return with_slack(*shape[:-1], -(-shape[-1] // LANES) * LANES)


def with_slack(*shape: int) -> Array:
    """Zeros that begin a cache line, with a pack's memory to spare after them. Sweeps write those quicker."""
    size = int(np.prod(shape))
    memory = np.zeros(size + 2 * LANES)
    first = -memory.ctypes.data % _CACHE_LINE // memory.itemsize
    return memory[first : first + size].reshape(shape)


def summed(vector: Array, count: int) -> float:
    """Of the first entries, whatever follows them."""
    total, whole = np.zeros(LANES), count - count % LANES
    for j in range(0, whole, LANES):
        total += vector[j : j + LANES]
    return total.sum() + vector[whole:count].sum()


def dot(left: Array, right: Array, count: int) -> float:
    total = np.zeros(LANES)
    for j in range(0, count, LANES):
        total += left[j : j + LANES] * right[j : j + LANES]
    return total.sum()


def add(target: Array, factor: float, source: Array, count: int) -> None:
    for j in range(0, count, LANES):
        target[j : j + LANES] += factor * source[j : j + LANES]


def multiply(products: Array, matrix: Rows, rows: int, vector: Array) -> None:
    """`products[:rows] = matrix[:rows] @ vector`. Four rows share each load of the vector."""
    row = 0
    while row + 4 <= rows:
        a, b, c, d = np.zeros(LANES), np.zeros(LANES), np.zeros(LANES), np.zeros(LANES)
        for j in range(0, len(vector), LANES):
            a += vector[j : j + LANES] * matrix[row, j : j + LANES]
            b += vector[j : j + LANES] * matrix[row + 1, j : j + LANES]
            c += vector[j : j + LANES] * matrix[row + 2, j : j + LANES]
            d += vector[j : j + LANES] * matrix[row + 3, j : j + LANES]
        products[row], products[row + 1] = a.sum(), b.sum()
        products[row + 2], products[row + 3] = c.sum(), d.sum()
        row += 4
    for last in range(row, rows):
        products[last] = dot(matrix[last], vector, len(vector))


def subtract_rows(target: Array, factors: Array, matrix: Rows, rows: int) -> None:
    """`target -= factors[:rows] @ matrix[:rows]`. Four rows share each store."""
    row = 0
    while row + 4 <= rows:
        a, b, c, d = factors[row], factors[row + 1], factors[row + 2], factors[row + 3]
        if abs(a) + abs(b) + abs(c) + abs(d) != 0.0:
            for j in range(0, len(target), LANES):
                first = a * matrix[row, j : j + LANES] + b * matrix[row + 1, j : j + LANES]
                second = c * matrix[row + 2, j : j + LANES] + d * matrix[row + 3, j : j + LANES]
                target[j : j + LANES] -= first + second
        row += 4
    for last in range(row, rows):
        add(target, -factors[last], matrix[last], len(target))


def assign(target: Array, factor: float, source: Array, count: int) -> None:
    for j in range(0, count, LANES):
        target[j : j + LANES] = factor * source[j : j + LANES]


def clear(target: Array) -> None:
    for j in range(0, len(target), LANES):
        target[j : j + LANES] = np.zeros(LANES)


def rotate(first: Array, second: Array, cosine: float, sine: float) -> None:
    for j in range(0, len(first), LANES):
        turned = cosine * first[j : j + LANES] + sine * second[j : j + LANES]
        second[j : j + LANES] = cosine * second[j : j + LANES] - sine * first[j : j + LANES]
        first[j : j + LANES] = turned
