"""Numbering, grouping and uniting of integer keys, in linear time."""

from typing import Any

import numpy as np

from msseg.runtime.jit import compiled, inlined

Integer = int | np.integer

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio: spreads keys evenly


@inlined
def mix(key: np.uint64, value: Integer) -> np.uint64:
    """Fold one more integer into a 64-bit hash. Two tuples collide once in 2**64."""
    key = (key + np.uint64(value) + np.uint64(1)) * _GOLDEN
    return (key ^ (key >> np.uint64(32))) * _GOLDEN


@inlined
def home_slot(key: np.uint64, slots: int) -> int:
    """Return where to start looking for a hash in a table of a power of two of slots."""
    return np.int64(key >> np.uint64(32)) & (slots - 1)  # type: ignore[return-value]


def table_size(entries: int) -> int:
    """Return a power of two that leaves a hash table at least a third empty."""
    return 1 << (entries * 3 // 2).bit_length()


def number(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct keys from 0 by first appearance.

    Returns each key's number, and each number's first position.
    """
    keys = np.ascontiguousarray(keys, np.int64)
    numbers, firsts = np.empty(len(keys), np.int32), np.empty(len(keys), np.int32)
    table = np.zeros(table_size(len(keys)), np.int32)
    count = _number(keys, table, numbers, firsts)
    return numbers, firsts[:count].copy()


@compiled
def _number(keys: np.ndarray, table: np.ndarray, numbers: np.ndarray, firsts: np.ndarray) -> int:
    count = 0
    for i in range(len(keys)):
        if i and keys[i] == keys[i - 1]:
            numbers[i] = numbers[i - 1]
            continue
        slot = home_slot(mix(np.uint64(0), keys[i]), len(table))
        while table[slot] and keys[firsts[table[slot] - 1]] != keys[i]:
            slot = (slot + 1) & (len(table) - 1)
        if not table[slot]:
            firsts[count] = i
            count += 1
            table[slot] = count
        numbers[i] = table[slot] - 1
    return count


def number_pairs(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `number`, for pairs of non-negative 32-bit integers."""
    return number(first.astype(np.int64) << 32 | second)


def gather(numbers: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Sort positions by number: those of n are `order[starts[n]:starts[n + 1]]`, ascending."""
    order, starts = np.empty(len(numbers), np.int32), np.zeros(count + 2, np.int32)
    _gather(np.ascontiguousarray(numbers, np.int32), order, starts)
    return order, starts[:-1]


@compiled
def _gather(numbers: np.ndarray, order: np.ndarray, starts: np.ndarray) -> None:
    for i in range(len(numbers)):
        starts[numbers[i] + 2] += 1
    for n in range(1, len(starts)):
        starts[n] += starts[n - 1]
    for i in range(len(numbers)):
        order[starts[numbers[i] + 1]] = i
        starts[numbers[i] + 1] += 1


@inlined
def find_root(parents: np.ndarray, item: Any) -> int:
    """Return the representative of an item's set, shortening the path to it."""
    at = np.uint32(item)  # an unsigned index is not checked for being negative
    while parents[at] != at:
        parents[at] = parents[np.uint32(parents[at])]
        at = np.uint32(parents[at])
    return np.int64(at)  # type: ignore[return-value]


@compiled
def flatten(parents: np.ndarray) -> None:
    """Make every item of an int32 forest point straight at its root."""
    for item in range(len(parents)):
        parents[item] = find_root(parents, item)


def unite(count: int, pairs: np.ndarray) -> np.ndarray:
    """Return the lowest item that each of `count` items is joined to by these pairs."""
    parents = np.arange(count, dtype=np.int32)
    _unite(parents, np.ascontiguousarray(pairs, np.int32))
    flatten(parents)
    return parents


@compiled
def _unite(parents: np.ndarray, pairs: np.ndarray) -> None:
    for i in range(len(pairs)):
        a, b = find_root(parents, pairs[i, 0]), find_root(parents, pairs[i, 1])
        parents[max(a, b)] = min(a, b)


def count_pairs(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct (n, 2) pairs that two label maps hold, without 0, and their counts."""
    both = (first > 0) & (second > 0)
    first, second = first[both], second[both]
    numbers, firsts = number_pairs(first, second)
    return np.column_stack([first[firsts], second[firsts]]).astype(np.int64), np.bincount(numbers)


@inlined
def around(centre: float, reach: float, length: int) -> range:
    """Return the indices of an axis that are within reach of a place on it."""
    return range(max(int(np.ceil(centre - reach)), 0), min(int(centre + reach) + 1, length))


def narrowed(index: np.ndarray, rows: int) -> np.ndarray:
    """Return an index into so many rows, in a type that takes less room if there is one."""
    return index.astype(np.uint16) if rows <= 2**16 else index
