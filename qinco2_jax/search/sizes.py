"""How much the index works on at once. Each size counts numbers, which mostly take four bytes."""

CACHE_VALUES = 2**17  # for temporary arrays that should stay in a core's cache
PART_VALUES = 2**22  # for temporary arrays that only have to stay small
SAMPLE_VALUES = 2**27  # for the sample of vectors that a build holds in memory

WIDER = 4  # a search that comes back short is repeated with so many times the candidates


def cached_parts(count: int, width: int) -> list[slice]:
    """Cuts so many rows of `width` numbers into parts that stay in a core's cache."""
    size = max(1, CACHE_VALUES // width)
    return [slice(start, start + size) for start in range(0, count, size)]
