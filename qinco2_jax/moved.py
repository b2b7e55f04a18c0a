"""The old modules that stored pickles name, so that their indexes, models and decoders open."""

import functools
import importlib
import sys
import types

_OF_THE_FIRST_INDEX = ("additive", "coarse", "filters", "lists", "pairwise", "settings", "tables")
_NOW = {f"search.{name}": "search.store.legacy" for name in _OF_THE_FIRST_INDEX} | {
    "search.score.additive": "decoders.additive",
    "search.score.pairwise": "decoders.pairwise",
    # A pickle opens whole or not at all, and released/v5 has these beside a model.
    "training.layer": "learning.layer",
    "training.loss": "learning.loss",
}


def _find(module: str, name: str) -> object:
    if name.startswith("_"):  # such as __file__, for which tools search every module
        raise AttributeError(name)
    found = importlib.import_module(f"{__package__}.{module}")
    return getattr(found, "PICKLED", {}).get(name) or getattr(found, name)


for _old, _new in _NOW.items():
    _module = sys.modules[f"{__package__}.{_old}"] = types.ModuleType(f"{__package__}.{_old}")
    vars(_module)["__getattr__"] = functools.partial(_find, _new)
