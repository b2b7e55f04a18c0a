"""QINCo2 in JAX: compress vectors to a few bytes, and search them.

The names below are the public API; the sub-packages are not.
"""

import importlib
from typing import TYPE_CHECKING, Any

from qinco2_jax.errors import InputError
from qinco2_jax.host import parallel  # noqa: F401  (from now on it notices a fork)

if TYPE_CHECKING:
    from qinco2_jax.codec.config import ModelConfig
    from qinco2_jax.codec.export import export
    from qinco2_jax.codec.model import Model
    from qinco2_jax.codec.registry import register_network
    from qinco2_jax.host.batches import decode_dataset, encode_dataset
    from qinco2_jax.host.coding import decode, encode, pack_codes, unpack_codes
    from qinco2_jax.host.device_index import DeviceIndex
    from qinco2_jax.scoring.evaluation import evaluate
    from qinco2_jax.scoring.exact import exact_neighbors
    from qinco2_jax.search.index import Index
    from qinco2_jax.search.query.tuning import OperatingPoint
    from qinco2_jax.search.score.additive import AdditiveDecoder
    from qinco2_jax.search.score.pairwise import PairwiseDecoder
    from qinco2_jax.search.store.filters import Filter
    from qinco2_jax.storage.foreign.vectors import Vectors, open_vectors
    from qinco2_jax.storage.own.codes import open_codes
    from qinco2_jax.storage.own.models import load, save
    from qinco2_jax.training.config import TrainConfig
    from qinco2_jax.training.layer import Quantizer
    from qinco2_jax.training.loss import loss
    from qinco2_jax.training.run import train
    from qinco2_jax.training.start import init

__version__ = "0.3.0"

# Each loads on first use, so that a process that only searches never imports JAX.
_LAZY = {
    "AdditiveDecoder": "search.score.additive",
    "DeviceIndex": "host.device_index",
    "Filter": "search.store.filters",
    "Index": "search.index",
    "Model": "codec.model",
    "ModelConfig": "codec.config",
    "OperatingPoint": "search.query.tuning",
    "PairwiseDecoder": "search.score.pairwise",
    "Quantizer": "training.layer",
    "TrainConfig": "training.config",
    "Vectors": "storage.foreign.vectors",
    "decode": "host.coding",
    "decode_dataset": "host.batches",
    "encode": "host.coding",
    "encode_dataset": "host.batches",
    "evaluate": "scoring.evaluation",
    "exact_neighbors": "scoring.exact",
    "export": "codec.export",
    "init": "training.start",
    "load": "storage.own.models",
    "loss": "training.loss",
    "open_codes": "storage.own.codes",
    "open_vectors": "storage.foreign.vectors",
    "pack_codes": "host.coding",
    "register_network": "codec.registry",
    "save": "storage.own.models",
    "train": "training.run",
    "unpack_codes": "host.coding",
}

__all__ = [
    "AdditiveDecoder",
    "DeviceIndex",
    "Filter",
    "Index",
    "InputError",
    "Model",
    "ModelConfig",
    "OperatingPoint",
    "PairwiseDecoder",
    "Quantizer",
    "TrainConfig",
    "Vectors",
    "decode",
    "decode_dataset",
    "encode",
    "encode_dataset",
    "evaluate",
    "exact_neighbors",
    "export",
    "init",
    "load",
    "loss",
    "open_codes",
    "open_vectors",
    "pack_codes",
    "register_network",
    "save",
    "train",
    "unpack_codes",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
