"""The shape of a model."""

import dataclasses
import math
from typing import Any

import numpy as np

from qinco2_jax import limits
from qinco2_jax.errors import InputError

METRICS = ("l2", "ip", "cosine")
PRESELECTOR_HIDDEN_DIM = 128  # fixed by the paper

PRESETS: dict[str, dict[str, Any]] = {
    "XS": {"num_blocks": 2, "embed_dim": 64, "hidden_dim": 128},
    "S": {"num_blocks": 2, "embed_dim": 128, "hidden_dim": 256},
    "M": {"num_blocks": 4, "embed_dim": 384, "hidden_dim": 384},
    "L": {"num_blocks": 16, "embed_dim": 384, "hidden_dim": 384},
    "qinco1": {
        "num_blocks": 16,
        "embed_dim": None,
        "hidden_dim": 256,
        "preselector_blocks": None,
        "outer_residual": False,
    },
    "additive": {"has_network": False},
}

# A model without a network has these values, whatever was given for them.
_NO_NETWORK = {
    "num_blocks": 0,
    "embed_dim": None,
    "hidden_dim": 1,
    "preselector_blocks": 0,
    "outer_residual": False,
}

_RANGES = {
    "num_steps": (1, limits.MAX_STEPS),
    "network_steps": (0, limits.MAX_NETWORK_STEPS),
    "codebook_size": (2, limits.MAX_CODEBOOK_SIZE),
    "num_blocks": (0, limits.MAX_BLOCKS),
    "embed_dim": (1, limits.MAX_DIM),
    "hidden_dim": (1, limits.MAX_DIM),
    "preselector_blocks": (0, limits.MAX_BLOCKS),
    "num_lists": (0, limits.MAX_LISTS),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelConfig:
    """A model's architecture. The vectors' dimension (d) comes from the training data.

    Attributes:
        num_steps: Codes per vector (M). With the default codebook size, its bytes.
        network_steps: How many of them come from the network. Product codes, which cost far less,
            make up the rest. If you leave it out, training chooses it by the code's length, and a
            code of up to 16 steps usually gets no product codes. In a trained model's config, None
            says that it has none. The model of an index that prefers speed has 0 network steps.
        codebook_size: Codewords per step (K).
        num_blocks: Residual blocks in each step's network (L).
        embed_dim: Width of the network (d_e). None means the vectors' dimension.
        hidden_dim: Width inside a block (d_h).
        preselector_blocks: Depth of the pre-selector (L_s): 0 is a plain codebook, 1 or more a
            small network, and None no pre-selection at all.
        outer_residual: Whether the codeword is added to the network's output. QINCo1 does not.
        num_lists: IVF centroids that come before the `num_steps` steps (K_IVF). 0 means no IVF.
        has_network: False leaves the network out. Each of the `network_steps` then adds a plain
            codeword, and the fields that describe the network have no effect.
        network: The name of a network of your own, from `register_network`. None is the paper's.
            Yours gets this config, and may read its sizes from it.
    """

    num_steps: int = 8
    network_steps: int | None = None
    codebook_size: int = 256
    num_blocks: int = 2
    embed_dim: int | None = 128
    hidden_dim: int = 256
    preselector_blocks: int | None = 0
    outer_residual: bool = True
    num_lists: int = 0
    has_network: bool = True
    network: str | None = None

    def __post_init__(self) -> None:
        for name in ("has_network", "outer_residual"):
            if isinstance(flag := getattr(self, name), np.bool_):
                object.__setattr__(self, name, bool(flag))
        if not isinstance(self.network, str | None) or self.network == "":
            raise InputError(f"network takes a name from register_network, not {self.network!r}.")
        if self.network and not (self.has_network and self.outer_residual):
            raise InputError(
                f"network={self.network!r} is added to the codeword, so has_network and "
                'outer_residual must be true. The presets "additive" and "qinco1" turn them off.'
            )
        if not self.has_network:
            for name, value in _NO_NETWORK.items():
                object.__setattr__(self, name, value)
        limits.check_fields(
            self, _RANGES, optional=("network_steps", "embed_dim", "preselector_blocks")
        )
        if self.network_steps is not None:
            least = 0 if self.num_lists and not self.has_network else 1
            limits.check_int("network_steps", self.network_steps, least, self.num_steps)

    @classmethod
    def preset(cls, name: str, **overrides: Any) -> "ModelConfig":
        """The paper's "S", "M" or "L", or "qinco1", "XS" or "additive", with any overrides."""
        limits.check_choice("preset", name, tuple(PRESETS))
        return cls(**PRESETS[name] | overrides)

    @property
    def code_width(self) -> int:
        """Columns of a full code: the steps, and before them the list of an IVF model."""
        return self.num_steps + bool(self.num_lists)

    @property
    def num_network_steps(self) -> int:
        """`network_steps`, which is never None."""
        return self.num_steps if self.network_steps is None else self.network_steps

    @property
    def product_steps(self) -> int:
        """How many product codes end a code."""
        return self.num_steps - self.num_network_steps

    @property
    def network_width(self) -> int:
        """Columns before the product codes."""
        return self.code_width - self.product_steps

    @property
    def codebook_sizes(self) -> tuple[int, ...]:
        """How many values each column of a code can take."""
        return (self.num_lists,) * bool(self.num_lists) + (self.codebook_size,) * self.num_steps

    @property
    def code_bits(self) -> float:
        """The information in a code, without the list's number."""
        return self.num_steps * math.log2(self.codebook_size)

    @property
    def code_dtype(self) -> np.dtype:
        """The smallest unsigned type that holds a code, or int32 for an IVF model."""
        return np.dtype(np.int32) if self.num_lists else np.min_scalar_type(self.codebook_size - 1)
