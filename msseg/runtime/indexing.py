"""Hashing, numbering, sorting and union-find for integer keys, all in linear time."""

from typing import Any

import numpy as np

from msseg.runtime.jit import Int32Vector, Int64Vector, compiled, inlined

Integer = int | np.integer

_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio: spreads keys evenly


def factorize(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct keys from 0, in the order of their first appearance.

    Returns each key's number, and the index at which each number first appears.
    """
    keys = np.ascontiguousarray(keys, np.int64)
    numbers = np.empty(len(keys), np.int32)
    firsts = np.empty(len(keys), np.int32)
    slots = 1 << (len(keys) * 3 // 2).bit_length()  # a power of two, at least a third empty
    count = _number_keys(keys, np.zeros(slots, np.int32), numbers, firsts)
    return numbers, firsts[:count].copy()


def number_pairs(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number distinct pairs of non-negative 32-bit integers, as `factorize` does single keys."""
    return factorize(first.astype(np.int64) << 32 | second)


def count_pairs(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n, 2) pairs of labels that overlap in two label maps, and their pixel counts.

    Label 0 is left out.
    """
    both = (first > 0) & (second > 0)
    first, second = first[both], second[both]
    numbers, firsts = number_pairs(first, second)
    return np.column_stack([first[firsts], second[firsts]]).astype(np.int64), np.bincount(numbers)


def counting_sort(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Sort indices by their labels, which are below `count`. Returns (order, starts).

    The indices with label n are `order[starts[n]:starts[n + 1]]`, ascending.
    """
    order = np.empty(len(labels), np.int32)
    starts = np.zeros(count + 2, np.int32)
    _counting_sort(np.ascontiguousarray(labels, np.int32), order, starts)
    return order, starts[:-1]


def inverse_order(order: np.ndarray) -> np.ndarray:
    """Return the place of each index in a permutation."""
    places = np.empty_like(order)
    places[order.astype(np.intp)] = np.arange(len(order), dtype=order.dtype)
    return places


def unite(count: int, pairs: np.ndarray) -> np.ndarray:
    """Return, for each of `count` items, the lowest item that the (n, 2) pairs connect it to."""
    parents = np.arange(count, dtype=np.int32)
    _join_pairs(parents, np.ascontiguousarray(pairs, np.int32))
    flatten(parents)
    return parents


@inlined
def find_root(parents: np.ndarray, item: Any) -> int:
    """Return an item's root in a union-find forest, and halve the path to it."""
    node = np.uint32(item)  # an unsigned index is not checked for being negative
    while parents[node] != node:
        parents[node] = parents[np.uint32(parents[node])]
        node = np.uint32(parents[node])
    return np.int64(node)  # type: ignore[return-value]


@compiled
def flatten(parents: Int32Vector) -> None:
    """Make every item of an int32 union-find forest point straight at its root."""
    for item in range(len(parents)):
        parents[item] = find_root(parents, item)


@inlined
def hash_combine(key: np.uint64, value: Integer) -> np.uint64:
    """Fold one more integer into a 64-bit hash. Two tuples collide once in 2**64."""
    key = (key + np.uint64(value) + np.uint64(1)) * _HASH_MULTIPLIER
    return (key ^ (key >> np.uint64(32))) * _HASH_MULTIPLIER


@inlined
def hash_slot(key: np.uint64, slots: int) -> int:
    """Return a hash's first slot in a table whose length is a power of two."""
    return np.int64(key >> np.uint64(32)) & (slots - 1)  # type: ignore[return-value]


@inlined
def around(centre: float, reach: float, length: int) -> range:
    """Return the indices within `reach` of `centre`, on an axis of this length."""
    return range(max(int(np.ceil(centre - reach)), 0), min(int(centre + reach) + 1, length))


def narrowed(index: np.ndarray, rows: int) -> np.ndarray:
    """Convert indices into a table of this many rows to uint16, if they fit."""
    return index.astype(np.uint16) if rows <= 2**16 else index


@compiled
def _number_keys(
    keys: Int64Vector, table: Int32Vector, numbers: Int32Vector, firsts: Int32Vector
) -> int:
    """Fill `numbers` and `firsts`, and return how many keys are distinct.

    `table` is a hash table with linear probing. A slot holds a key's number plus 1, or 0 if empty.
    """
    count = 0
    for i in range(len(keys)):
        if i and keys[i] == keys[i - 1]:
            numbers[i] = numbers[i - 1]
            continue
        slot = hash_slot(hash_combine(np.uint64(0), keys[i]), len(table))
        while table[slot] and keys[firsts[table[slot] - 1]] != keys[i]:
            slot = (slot + 1) & (len(table) - 1)
        if not table[slot]:
            firsts[count] = i
            count += 1
            table[slot] = count
        numbers[i] = table[slot] - 1
    return count


@compiled
def _counting_sort(labels: Int32Vector, order: Int32Vector, starts: Int32Vector) -> None:
    # Counts go two places on, so `starts[n + 1]` is label n's cursor and ends as the next's start.
    for i in range(len(labels)):
        starts[labels[i] + 2] += 1
    for n in range(1, len(starts)):
        starts[n] += starts[n - 1]
    for i in range(len(labels)):
        order[starts[labels[i] + 1]] = i
        starts[labels[i] + 1] += 1


@compiled
def _join_pairs(parents: np.ndarray, pairs: np.ndarray) -> None:
    for i in range(len(pairs)):
        a, b = find_root(parents, pairs[i, 0]), find_root(parents, pairs[i, 1])
        parents[max(a, b)] = min(a, b)
