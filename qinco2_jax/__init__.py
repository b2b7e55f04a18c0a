"""QINCo2 in JAX: compress vectors to a few bytes, and search them.

The names below are the public API; the sub-packages are not.
"""

import ast
import importlib
import inspect
import sys
from typing import TYPE_CHECKING, Any

from qinco2_jax import errors, forks, moved  # noqa: F401  (the last two act when imported)

# The one list of public names. "as" tells a type checker that a name is exported.
if TYPE_CHECKING:
    from qinco2_jax.codec.checked import decode as decode
    from qinco2_jax.codec.checked import encode as encode
    from qinco2_jax.codec.checked import pack_codes as pack_codes
    from qinco2_jax.codec.checked import unpack_codes as unpack_codes
    from qinco2_jax.codec.config import ModelConfig as ModelConfig
    from qinco2_jax.codec.export import export as export
    from qinco2_jax.codec.model import Model as Model
    from qinco2_jax.codec.registry import register_network as register_network
    from qinco2_jax.decoders.additive import AdditiveDecoder as AdditiveDecoder
    from qinco2_jax.decoders.pairwise import PairwiseDecoder as PairwiseDecoder
    from qinco2_jax.errors import InputError as InputError
    from qinco2_jax.evaluation.exact import exact_neighbors as exact_neighbors
    from qinco2_jax.evaluation.scores import evaluate as evaluate
    from qinco2_jax.host.batches import decode_dataset as decode_dataset
    from qinco2_jax.host.batches import encode_dataset as encode_dataset
    from qinco2_jax.host.device_index import DeviceIndex as DeviceIndex
    from qinco2_jax.host.distinct import distinct_codes as distinct_codes
    from qinco2_jax.learning.layer import Quantizer as Quantizer
    from qinco2_jax.learning.loss import loss as loss
    from qinco2_jax.learning.start import init as init
    from qinco2_jax.search.index import Index as Index
    from qinco2_jax.search.query.tuning import OperatingPoint as OperatingPoint
    from qinco2_jax.search.store.filters import Filter as Filter
    from qinco2_jax.storage.foreign.vectors import Vectors as Vectors
    from qinco2_jax.storage.foreign.vectors import open_vectors as open_vectors
    from qinco2_jax.storage.own.codes import open_codes as open_codes
    from qinco2_jax.storage.own.models import load as load
    from qinco2_jax.storage.own.models import save as save
    from qinco2_jax.training.config import TrainConfig as TrainConfig
    from qinco2_jax.training.run import train as train

__version__ = "0.4.0"

# Each loads on first use, so that a process that only searches never imports JAX.
_HOMES = {
    alias.asname: str(node.module)
    for node in ast.walk(ast.parse(inspect.getsource(sys.modules[__name__])))
    if isinstance(node, ast.ImportFrom)
    for alias in node.names
    if alias.asname
}

if not TYPE_CHECKING:  # a checker cannot evaluate this, and would take it for an empty list
    __all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with errors.needing_packages():
        module = importlib.import_module(_HOMES[name])
    value = globals()[name] = getattr(module, name)
    return value


def __dir__() -> list[str]:
    return sorted(_HOMES)
