"""QINCo2 in JAX: compress vectors to a few bytes, and search them.

The names below are the public API; the sub-packages are not.
"""

import importlib
from typing import TYPE_CHECKING, Any

from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.export import export
from qinco2_jax.codec.model import Model
from qinco2_jax.errors import InputError
from qinco2_jax.host.batches import decode_dataset, encode_dataset
from qinco2_jax.host.coding import decode, encode
from qinco2_jax.storage.foreign.vectors import open_vectors
from qinco2_jax.storage.own.codes import open_codes
from qinco2_jax.storage.own.models import load, save
from qinco2_jax.training.config import TrainConfig

if TYPE_CHECKING:
    from qinco2_jax.search.additive import AdditiveDecoder
    from qinco2_jax.search.evaluation import evaluate
    from qinco2_jax.search.index import Index
    from qinco2_jax.search.pairwise import PairwiseDecoder
    from qinco2_jax.training.run import train

# These bring in Faiss, SciPy or optax, so they load on first use.
_LAZY = {
    "AdditiveDecoder": "search.additive",
    "Index": "search.index",
    "PairwiseDecoder": "search.pairwise",
    "evaluate": "search.evaluation",
    "train": "training.run",
}

__all__ = [
    "AdditiveDecoder",
    "Index",
    "InputError",
    "Model",
    "ModelConfig",
    "PairwiseDecoder",
    "TrainConfig",
    "decode",
    "decode_dataset",
    "encode",
    "encode_dataset",
    "evaluate",
    "export",
    "load",
    "open_codes",
    "open_vectors",
    "save",
    "train",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
