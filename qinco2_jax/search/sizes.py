"""How much the index works on at once. Each size counts numbers, which mostly take four bytes."""

CACHE_VALUES = 2**17  # where the temporary arrays should stay in a core's cache
PART_VALUES = 2**22  # where they only have to stay small
SAMPLE_VALUES = 2**27  # of the vectors that a build holds in memory

WIDER = 4  # a search that comes back short is repeated with so many times the candidates
