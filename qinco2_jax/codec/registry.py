"""The networks that users have written, by name. It needs no JAX, since a stored index may ask."""

import logging
import sys
from collections.abc import Callable
from typing import TypeVar

from qinco2_jax.errors import InputError

Network = TypeVar("Network", bound=type)

_NETWORKS: dict[str, type] = {}


def register_network(name: str) -> Callable[[Network], Network]:
    """A decorator that makes a Flax module the network of `ModelConfig(network=name)`.

    The module is made as `Module(config)`, and each step has its own parameters of it. It is called
    as `module(codeword, context)`, where the context is the reconstruction so far, and returns what
    to add to the codeword. All three have the shape (..., dim), and are in units of the model's
    `scale`. It must treat each vector by itself, draw no random numbers, and have no variables but
    its parameters.

    Start its last layer at zero. A new model is then exactly a residual quantizer.
    """
    if not isinstance(name, str) or not name:
        raise InputError('register_network takes a name, as in @register_network("gated").')

    def register(module: Network) -> Network:
        linen = sys.modules.get("flax.linen")
        is_flax = linen and isinstance(module, type) and issubclass(module, linen.Module)
        if not is_flax or "config" not in getattr(module, "__dataclass_fields__", ()):
            raise InputError(f"{module!r} is not a flax.linen.Module with a field named config.")
        earlier = _NETWORKS.get(name, module)
        if earlier.__name__ != module.__name__:
            raise InputError(f"The network {name!r} is already {earlier!r}. Choose another name.")
        if earlier is not module:  # it was edited, as in a notebook, and JAX has traced the old one
            logging.getLogger(__name__).warning(f"The network {name!r} has a new definition.")
            sys.modules["jax"].clear_caches()
        _NETWORKS[name] = module
        return module

    return register


def has(name: str | None) -> bool:
    """Whether a module has this name."""
    return name in _NETWORKS


def find(name: str) -> type:
    """The module with this name. A stored name never makes us import anything."""
    if name not in _NETWORKS:
        known = f" Those that are: {', '.join(sorted(_NETWORKS))}." if _NETWORKS else ""
        raise InputError(
            f"The network {name!r} is not registered.{known} Import the file that has "
            f'@register_network("{name}") first, or give that file to a command as --plugin.'
        )
    return _NETWORKS[name]
