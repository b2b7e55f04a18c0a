"""A model as NumPy holds it, so that an index without a network never has to import JAX."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from qinco2_jax.codec import registry
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.errors import needing_packages
from qinco2_jax.forks import check_not_forked

if TYPE_CHECKING:
    from qinco2_jax.codec.model import Model


@dataclasses.dataclass(frozen=True, eq=False)
class Weights:
    """The fields of a `Model`."""

    config: ModelConfig
    mean: np.ndarray
    scale: np.ndarray
    params: dict[str, Any]
    metric: str | None

    def __post_init__(self) -> None:
        if self.config.network is not None:
            registry.find(self.config.network)  # refuses it now, and not at some later search

    @classmethod
    def of(cls, model: "Model") -> "Weights":
        """In float32."""
        arrays = {name: np.asarray(leaf, np.float32) for name, leaf in _leaves(model)}
        return cls.from_arrays(model.config, model.metric, arrays)

    @classmethod
    def from_arrays(
        cls, config: ModelConfig, metric: str | None, arrays: dict[str, Any]
    ) -> "Weights":
        """The reverse of `arrays`."""
        tree: dict[str, Any] = {}
        for name, array in arrays.items():
            *path, last = name.split(":")
            functools.reduce(lambda node, key: node.setdefault(key, {}), path, tree)[last] = array
        return cls(config, tree["mean"], tree["scale"], tree["params"], metric)

    @property
    def dim(self) -> int:
        """The vectors' dimension."""
        return len(self.mean)

    def arrays(self) -> dict[str, np.ndarray]:
        """By names such as `params:steps:codebook`."""
        return dict(_leaves(self))

    @functools.cached_property
    @needing_packages()
    def model(self) -> "Model":
        """The model itself, on a device."""
        import jax

        from qinco2_jax.codec.model import Model

        check_not_forked()
        return jax.device_put(Model(self.config, self.mean, self.scale, self.params, self.metric))  # type: ignore[arg-type]


def _leaves(model: Any) -> Iterator[tuple[str, Any]]:
    def below(name: str, node: Any) -> Iterator[tuple[str, Any]]:
        if not isinstance(node, dict):
            yield name, node
        for key in sorted(node) if isinstance(node, dict) else ():
            yield from below(f"{name}:{key}", node[key])

    for field in ("mean", "scale", "params"):
        yield from below(field, getattr(model, field))
