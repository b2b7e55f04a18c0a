"""What an index is. `build` makes one, and `query` searches it."""

import importlib
import sys
import types

# Pickles of earlier releases name these modules. `store/legacy.py` has what they held.
for _name in ("additive", "coarse", "filters", "lists", "pairwise", "settings", "tables"):
    _module = sys.modules[f"{__name__}.{_name}"] = types.ModuleType(f"{__name__}.{_name}")
    vars(_module)["__getattr__"] = lambda name: _pickled(name)


def _pickled(name: str) -> object:
    if not name[0].isupper():  # such as __file__, for which tools search every module
        raise AttributeError(name)
    return getattr(importlib.import_module(f"{__name__}.store.legacy"), name)
