"""QINCo2 in JAX: compress vectors to a few bytes, and search them.

The names below are the public API; the sub-packages are not.
"""

import importlib
from typing import TYPE_CHECKING, Any

from qinco2_jax import errors, forks, moved  # noqa: F401  (the last two act when imported)
from qinco2_jax.errors import InputError

if TYPE_CHECKING:
    from qinco2_jax.codec.checked import decode, encode, pack_codes, unpack_codes
    from qinco2_jax.codec.config import ModelConfig
    from qinco2_jax.codec.export import export
    from qinco2_jax.codec.model import Model
    from qinco2_jax.codec.registry import register_network
    from qinco2_jax.decoders.additive import AdditiveDecoder
    from qinco2_jax.decoders.pairwise import PairwiseDecoder
    from qinco2_jax.evaluation.exact import exact_neighbors
    from qinco2_jax.evaluation.scores import evaluate
    from qinco2_jax.host.batches import decode_dataset, encode_dataset
    from qinco2_jax.host.device_index import DeviceIndex
    from qinco2_jax.learning.layer import Quantizer
    from qinco2_jax.learning.loss import loss
    from qinco2_jax.learning.start import init
    from qinco2_jax.search.index import Index
    from qinco2_jax.search.query.tuning import OperatingPoint
    from qinco2_jax.search.store.filters import Filter
    from qinco2_jax.storage.foreign.vectors import Vectors, open_vectors
    from qinco2_jax.storage.own.codes import open_codes
    from qinco2_jax.storage.own.models import load, save
    from qinco2_jax.training.config import TrainConfig
    from qinco2_jax.training.run import train

__version__ = "0.3.0"

# Each loads on first use, so that a process that only searches never imports JAX.
_LAZY = {
    "AdditiveDecoder": "decoders.additive",
    "DeviceIndex": "host.device_index",
    "Filter": "search.store.filters",
    "Index": "search.index",
    "Model": "codec.model",
    "ModelConfig": "codec.config",
    "OperatingPoint": "search.query.tuning",
    "PairwiseDecoder": "decoders.pairwise",
    "Quantizer": "learning.layer",
    "TrainConfig": "training.config",
    "Vectors": "storage.foreign.vectors",
    "decode": "codec.checked",
    "decode_dataset": "host.batches",
    "encode": "codec.checked",
    "encode_dataset": "host.batches",
    "evaluate": "evaluation.scores",
    "exact_neighbors": "evaluation.exact",
    "export": "codec.export",
    "init": "learning.start",
    "load": "storage.own.models",
    "loss": "learning.loss",
    "open_codes": "storage.own.codes",
    "open_vectors": "storage.foreign.vectors",
    "pack_codes": "codec.checked",
    "register_network": "codec.registry",
    "save": "storage.own.models",
    "train": "training.run",
    "unpack_codes": "codec.checked",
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
    with errors.needing_packages():
        module = importlib.import_module(f"{__name__}.{_LAZY[name]}")
    value = globals()[name] = getattr(module, name)
    return value


def __dir__() -> list[str]:
    return __all__
