"""The scan's inner loops. `scan.py` gives the formula that they compute.

They reach a segment's arrays by address, so that one compiled loop serves any number of segments,
mapped or in memory, with ids of either width. `Selected` in `scan.py` keeps those arrays alive.
"""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from qinco2_jax.search.native.compiled import compiled, leaf
from qinco2_jax.search.native.intrinsics import pointer, prefetch, word
from qinco2_jax.search.query import sieve
from qinco2_jax.search.query.vectors import distance, dot

# What a list adds to the cost of its rows.
DISTANCE, PRODUCT, COSINE = range(3)
# The columns of `parts`, which has a row for each segment. A count follows its address.
ENTRIES, TAILS, IDS, ID_BYTES, LISTS, OFFSETS, ALLOWED, NUM_ALLOWED, REMOVED = range(9)
PART_COLUMNS = REMOVED + 4

_CHUNK = 256  # rows between two looks at the shortlist's worst
_ROW_BITS = 44  # a key is a segment's number, and then a row's
_WORD = 8  # byte codes in one load
_AHEAD = 1280  # bytes of a list that are fetched before they are needed
_LINE = 64  # bytes of one fetch


@compiled()
def scan(
    queries: np.ndarray,
    products: np.ndarray,
    probes: np.ndarray,
    parts: np.ndarray,
    groups: np.ndarray,
    bases: np.ndarray,
    mean: np.ndarray,
    biases: np.ndarray,
    levels: np.ndarray,
    layout: tuple[int, int, int, int, int],
    square: float,
    limits: tuple[int, int, int, int],
    tail_margin: float,
    costs: np.ndarray,
    ids: np.ndarray,
    lists: np.ndarray,
    entries: np.ndarray,
    wants_more: np.ndarray,
) -> None:
    """Writes each query's cheapest entries, in order. Of equal entries, the earlier comes first.

    Args:
        queries: (queries, dim).
        products: Theirs with each additive codeword, each product axis, and perhaps each centroid.
        probes: (queries, n) lists in order, or -1. With n = 0, the centroids' products rank them.
        parts: (segments, `PART_COLUMNS`).
        groups: (product codes, axes, size): the product codebooks, transposed.
        bases: (lists, dim), without `mean`.
        mean: (dim,).
        biases: (lists,): what ranks a centroid, besides its product.
        levels: (1 + norm columns, values): the scales, and then each norm column's values.
        layout: The list term's form; and how many columns are codes, additive codes, tail codes
            and scales.
        square: Under `COSINE`, the squared length of a vector.
        limits: `nprobe`, `k`, `patience` and `fills` of the plan.
        tail_margin: The plan's.
        costs: (queries, keep), padded with infinity.
        ids: The same, padded with -1.
        lists: The same.
        entries: (queries, keep, columns).
        wants_more: (queries,): whether the scan would have gone on after its last probe.
    """
    form, num_codes, num_additive, num_tail, _ = layout
    nprobe, k, patience, fills = limits
    factor = np.float32(-1 if form == PRODUCT else -2)
    table = np.empty((num_codes, levels.shape[1]), np.float32)
    side = int(np.sqrt(len(biases))) + 1
    scores, minima = np.empty((side, side), np.float32), np.empty(side, np.float32)
    keys, top, top_keys = (
        np.empty(costs.shape[1], np.int64),
        np.empty(k, np.float32),
        np.zeros(k, np.int64),
    )
    picked, partial = np.empty(_CHUNK, np.int64), np.empty(_CHUNK, np.float32)
    rounded = np.zeros(sieve.SHAPE, np.uint8), np.zeros(sieve.NUM_NUMBERS, np.float32)
    width = entries.shape[2] - num_tail
    sifts = sieve.IS_AVAILABLE and _is_usual(layout, entries)
    if sifts:
        sieve.set_layout(levels, width, *rounded)
    for query in range(len(queries)):
        q, heap = queries[query], costs[query]
        heap[:], keys[:], top[:] = np.inf, -1, np.inf
        _fill_table(products[query], factor, num_additive, groups, table)
        hope = np.float32(-np.inf if num_tail else 0)
        if num_tail and tail_margin < np.inf:
            hope = _lowest_sum(table[num_codes - num_tail :], groups.shape[2], tail_margin)
        if sifts:
            sieve.set_query(table, groups.shape[2], *rounded)
        if not probes.shape[1]:
            _score_lists(products[query], factor, biases, scores, minima)
        with_mean, idle, is_done = dot(q, mean), 0, False
        following = _probe(probes[query], 0, scores, minima)
        for probe in range(probes.shape[1] or len(biases)):
            number, following = following, _probe(probes[query], probe + 1, scores, minima)
            if 0 <= following < len(bases):
                _fetch_list(parts, following, bases, width * entries.itemsize)
            if 0 <= number < len(bases):
                inner = outer = np.float32(0)
                if form == DISTANCE:
                    outer = distance(q, bases[number])
                elif form == PRODUCT:
                    outer = -(dot(q, bases[number]) + with_mean)
                else:
                    inner, outer = (
                        factor * (dot(q, bases[number]) + with_mean),
                        np.float32(2 * square),
                    )
                is_filled = is_useful = False
                for part in range(len(parts)):
                    if _has_rows(parts, part, number):
                        is_filled = True
                        is_useful |= _scan_list(
                            parts, part, number, table, levels, layout, entries, inner, outer,
                            hope, heap, keys, top, top_keys, picked, partial, rounded, len(bases),
                        )  # fmt: skip
                idle = 0 if is_useful else idle + is_filled
            is_done = probe + 1 >= nprobe and idle >= patience and not (fills and top[0] == np.inf)
            if is_done:
                break
        wants_more[query] = not is_done
        for size in range(len(heap) - 1, 0, -1):  # heapsort
            cost, key = heap[size], keys[size]
            heap[size], keys[size] = heap[0], keys[0]
            _sift(heap, keys, size, cost, key)
        _copy_rows(parts, len(bases), layout, keys, ids[query], lists[query], entries[query])


@leaf()
def _scan_list(
    parts: Any, part: int, number: int, table: Any, levels: Any, layout: Any, like: Any,
    inner: Any, outer: Any, hope: Any, heap: Any, keys: Any, top: Any, top_keys: Any,
    picked: Any, partial: Any, rounded: Any, num_lists: int,
) -> bool:  # fmt: skip
    """Offers one segment's rows of one list to the heap, and says whether any entered the top.

    A row is first costed as if its tail codes summed to `hope`. Only if it then beats the heap's
    worst are they read.
    """
    _, num_codes, _, num_tail, num_scales = layout
    num_head, size, values = num_codes - num_tail, like.itemsize, levels.shape[1]
    width, norms = like.shape[2] - num_tail, num_head + num_scales
    head_table, level = pointer(table.ctypes.data, table), pointer(levels.ctypes.data, levels)
    tail_table = pointer(table.ctypes.data + 4 * values * num_head, table)
    heads, tails = parts[part, ENTRIES], parts[part, TAILS]
    offsets, allowed = pointer(parts[part, OFFSETS], keys), pointer(parts[part, ALLOWED], keys)
    is_filtered = parts[part, NUM_ALLOWED] > 0
    is_whole = hope == -np.inf  # every row's tail is read
    is_quick = _is_usual(layout, like) and not (is_filtered or is_whole)
    is_useful, start, stop = False, offsets[number], offsets[number + 1]
    for first in range(start, stop, _CHUNK):
        count, last, bound = 0, min(first + _CHUNK, stop), heap[0]
        if is_quick:
            arguments = (
                head_table, level, heads, width, first, last, inner + hope, bound - outer,
                pointer(picked.ctypes.data, picked), pointer(partial.ctypes.data, partial),
            )  # fmt: skip
            if sieve.IS_AVAILABLE and last + sieve.OVERREAD_ROWS <= offsets[num_lists]:
                count = _pick_sifted(rounded[0].ctypes.data, rounded[1].ctypes.data, *arguments)
            else:
                count = _pick_usual(*arguments)
            for place in range(count):
                partial[place] += outer
                prefetch(tails + picked[place] * num_tail)
                prefetch(tails + (picked[place] + 1) * num_tail - 1)
        else:
            for place in range(first, last):
                row, cost = allowed[place] if is_filtered else place, np.float32(-np.inf)
                if not is_whole:
                    address = heads + row * width * size
                    total = _sum(head_table, values, address, num_head, like) + inner + hope
                    cost = (
                        _cost(level, values, address, like, num_head, norms, width, total) + outer
                    )
                if cost < bound:
                    picked[count], partial[count] = row, cost
                    count += 1
        for place in range(count):
            row, cost = picked[place], partial[place]
            if num_tail and cost < heap[0]:
                address = heads + row * width * size
                total = _sum(head_table, values, address, num_head, like) + inner
                total += _sum(tail_table, values, tails + row * num_tail * size, num_tail, like)
                cost = _cost(level, values, address, like, num_head, norms, width, total) + outer
            if cost < heap[0] and not _count_removed(parts, part, row, row + 1):
                _sift(heap, keys, len(heap), cost, part << _ROW_BITS | row)
                if cost < top[0]:
                    _sift(top, top_keys, len(top), cost, np.int64(0))
                    is_useful = True
    return is_useful


@leaf()
def _pick_usual(
    table: Any, level: Any, heads: int, width: int, first: int, last: int, base: Any, bound: Any,
    picked: Any, partial: Any,
) -> int:  # fmt: skip
    """The first pass for usual rows. As a function of its own, it keeps its values in registers."""
    count, address = 0, heads + first * width
    for row in range(first, last):
        prefetch(address + _AHEAD)
        cost = _usual_cost(table, level, address, width, base)
        if cost < bound:
            picked[count], partial[count] = row, cost
            count += 1
        address += width
    return count


@leaf()
def _pick_sifted(
    bytes_: int, numbers: int, table: Any, level: Any, heads: int, width: int, first: int,
    last: int, base: Any, bound: Any, picked: Any, partial: Any,
) -> int:  # fmt: skip
    """`_pick_usual`, which sums only the rows that the sieve lets through."""
    count = 0
    for start in range(first, last, sieve.ROWS):
        address = heads + start * width
        _fetch(address + _AHEAD, sieve.ROWS * width)
        hopeful = sieve.may_win(address, width, bytes_, numbers, base, bound)
        hopeful &= ~np.uint64(0) >> np.uint64(max(0, start + sieve.ROWS - last))
        while hopeful:
            row = start + np.int64(trailing_zeros(hopeful))  # type: ignore[call-arg]
            hopeful &= hopeful - np.uint64(1)
            cost = _usual_cost(table, level, heads + row * width, width, base)
            picked[count], partial[count] = row, cost
            count += cost < bound
    return count


@compiled(inline="always")
def _is_usual(layout: Any, like: Any) -> bool:
    """Whether a row is eight byte codes, and then a scale, a norm, or one of each."""
    _, num_codes, _, num_tail, num_scales = layout
    others = like.shape[2] - num_codes
    return like.itemsize == 1 and num_codes - num_tail == _WORD and 0 < others <= 1 + num_scales


@compiled(inline="always")
def _usual_cost(table: Any, level: Any, address: int, width: int, base: Any) -> Any:
    """Without a scale or a norm, the other's column leads to a level of 1 or 0."""
    total = _sum_of_word(table, 0, word(address)) + base
    others = word(address + width - _WORD)  # the row's last bytes
    scale = others >> 8 * (2 * _WORD - width) & 255
    return total * level[scale] + level[256 + (others >> 56 & 255)]


@compiled(inline="always")
def _fetch_list(parts: Any, number: int, bases: Any, row_bytes: int) -> None:
    """Starts to fetch the next list's base and first rows, while this one is scanned."""
    _fetch(np.int64(bases.ctypes.data) + number * bases.strides[0], bases.strides[0])
    if len(parts):
        row = pointer(parts[0, LISTS], parts)[number]
        _fetch(parts[0, ENTRIES] + row * row_bytes, _AHEAD)


@compiled(inline="always")
def _fetch(address: int, size: int) -> None:
    for line in range(address, address + size, _LINE):
        prefetch(line)


@compiled(inline="always")
def _cost(
    level: Any, values: int, address: int, like: Any, scale: int, norms: int, width: int, total: Any
) -> Any:
    """A row's sum, times its scale if the column `scale` is not a norm's, plus its norms."""
    columns = pointer(address, like)
    if norms > scale:
        total *= level[columns[scale]]
    for column in range(norms, width):
        total += level[(1 + column - norms) * values + columns[column]]
    return total


@compiled(inline="always")
def _sum(table: Any, values: int, address: int, count: int, like: Any) -> Any:
    """The sum of the table's values for `count` codes."""
    words, total = count // _WORD if like.itemsize == 1 else 0, np.float32(0)
    for number in range(words):
        total += _sum_of_word(table, number * _WORD * 256, word(address + number * _WORD))
    codes = pointer(address, like)
    for column in range(words * _WORD, count):
        total += table[column * values + codes[column]]
    return total


@compiled(inline="always")
def _sum_of_word(table: Any, start: int, codes: int) -> Any:
    """Added in pairs, so that no addition waits for many others."""
    a = table[start + (codes & 255)] + table[start + 256 + (codes >> 8 & 255)]
    b = table[start + 512 + (codes >> 16 & 255)] + table[start + 768 + (codes >> 24 & 255)]
    c = table[start + 1024 + (codes >> 32 & 255)] + table[start + 1280 + (codes >> 40 & 255)]
    d = table[start + 1536 + (codes >> 48 & 255)] + table[start + 1792 + (codes >> 56 & 255)]
    return (a + b) + (c + d)


@compiled(inline="always")
def _has_rows(parts: Any, part: int, number: int) -> bool:
    offsets = pointer(parts[part, OFFSETS], parts)
    start, stop = offsets[number], offsets[number + 1]
    return stop - start > (
        0 if parts[part, NUM_ALLOWED] else _count_removed(parts, part, start, stop)
    )


@compiled(inline="always")
def _count_removed(parts: Any, part: int, start: int, stop: int) -> int:
    count = 0
    for column in range(REMOVED, PART_COLUMNS, 2):
        if parts[part, column + 1]:
            rows, size = pointer(parts[part, column], parts), parts[part, column + 1]
            count += _count_below(rows, size, stop) - _count_below(rows, size, start)
    return count


@leaf()
def _count_below(increasing: Any, size: int, value: int) -> int:
    low, high = 0, size
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if increasing[middle] < value else (low, middle)
    return low


@compiled()
def _copy_rows(
    parts: Any, num_lists: int, layout: Any, keys: Any, ids: Any, lists: Any, entries: Any
) -> None:
    num_codes, num_tail = layout[1], layout[3]
    num_head, width, size = num_codes - num_tail, entries.shape[1] - num_tail, entries.itemsize
    short = np.empty(0, np.uint32)
    for place, key in enumerate(keys):
        if key < 0:
            ids[place], lists[place], entries[place] = -1, 0, 0
            continue
        part, row = key >> _ROW_BITS, key & ((1 << _ROW_BITS) - 1)
        address = parts[part, IDS] + row * parts[part, ID_BYTES]
        halves = pointer(address, short)
        ids[place] = word(address) if parts[part, ID_BYTES] == 8 else np.int64(halves[0])
        lists[place] = _count_below(pointer(parts[part, LISTS], parts), num_lists, row + 1) - 1
        head = pointer(parts[part, ENTRIES] + row * width * size, entries)
        tail = pointer(parts[part, TAILS] + row * num_tail * size, entries)
        for column in range(width):
            entries[place, column if column < num_head else column + num_tail] = head[column]
        for column in range(num_tail):
            entries[place, num_head + column] = tail[column]


@leaf(fastmath=True)
def _fill_table(products: Any, factor: Any, num_additive: int, groups: Any, table: Any) -> None:
    """`factor` times the query's product with each codeword."""
    num_groups, num_axes, size = groups.shape
    for column in range(num_additive):
        source, target = products[column * size :], table[column]
        for code in range(size):
            target[code] = factor * source[code]
    along = products[num_additive * size :]
    for group in range(num_groups):
        target = table[num_additive + group]
        target[:size] = 0
        for axis in range(num_axes):
            part, source = factor * along[group * num_axes + axis], groups[group, axis]
            for code in range(size):
                target[code] += part * source[code]


@leaf(fastmath=True)
def _lowest_sum(table: Any, size: int, deviations: float) -> Any:
    """The mean of a sum of one random value from each row, less some standard deviations."""
    mean = variance = np.float32(0)
    for row in table:
        first = second = np.float32(0)
        for code in range(size):
            first += row[code] - row[0]
            second += (row[code] - row[0]) ** 2
        mean += row[0] + first / np.float32(size)
        variance += second / np.float32(size) - (first / np.float32(size)) ** 2
    return np.float32(mean - deviations * np.sqrt(np.maximum(variance, 0)))


@compiled()
def _score_lists(products: Any, factor: Any, biases: Any, scores: Any, minima: Any) -> None:
    """Lays the lists' scores out in a square, and notes the least of each column."""
    flat, own = scores.reshape(-1), products[len(products) - len(biases) :]
    for number in range(len(biases)):
        flat[number] = biases[number] + factor * own[number]
    flat[len(biases) :], minima[:] = np.inf, np.inf
    for row in scores:
        for column in range(len(minima)):
            minima[column] = row[column] if row[column] < minima[column] else minima[column]


@compiled(inline="always")
def _probe(given: Any, place: int, scores: Any, minima: Any) -> int:
    """The list at this place in the order, or -1. Call it for each place in turn."""
    if not len(given):
        return _pop_least(scores, minima)
    return given[place] if place < len(given) else -1


@leaf()
def _pop_least(scores: Any, minima: Any) -> int:
    """The next list. It takes two short searches, where a sort would take most of a quick query."""
    column, least = 0, minima[0]
    for other in range(len(minima)):
        if minima[other] < least:
            column, least = other, minima[other]
    found, rest = -1, np.float32(np.inf)
    for row in range(len(scores)):
        if found < 0 and scores[row, column] == least:
            found, scores[row, column] = row, np.inf
        rest = min(rest, scores[row, column])
    minima[column] = rest
    return found * len(minima) + column if least < np.inf else -1


@leaf()
def _sift(costs: Any, keys: Any, size: int, cost: Any, key: int) -> None:
    """Puts an entry in the place of a max-heap's worst."""
    place = 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and (costs[child + 1], keys[child + 1]) > (costs[child], keys[child]):
            child += 1
        if (costs[child], keys[child]) <= (cost, key):
            break
        costs[place], keys[place] = costs[child], keys[child]
        place = child
    costs[place], keys[place] = cost, key
