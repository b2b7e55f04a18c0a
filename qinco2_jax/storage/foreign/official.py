"""Models from the checkpoints of the official PyTorch implementation."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from qinco2_jax import limits
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model, Params, abstract_model
from qinco2_jax.errors import InputError
from qinco2_jax.storage.foreign.torch_zip import read_torch_file


def load_official(path: Path) -> Model:
    """Reads a `.pt` file, without torch. The leaves are NumPy arrays."""
    root = read_torch_file(path)
    try:
        return convert(root)
    except KeyError as error:
        raise InputError(f"{path} is not a QINCo checkpoint: it has no {error}.") from None
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a whole QINCo checkpoint: {error}") from None


def convert(root: dict[str, Any]) -> Model:
    """The model in a checkpoint's root dictionary."""
    tensors = {name.removeprefix("module."): value for name, value in root["model"].items()}
    dim = limits.check_int("the dimension", tensors["data_mean"].size, 1, limits.MAX_DIM)
    config = _config(root["parameters"], tensors)
    first = "steps.0.ivf_centroids.weight" if config.num_lists else "steps.0.codebook.weight"
    params = {"first_codebook": tensors[first]}
    if config.code_width > 1:
        steps = [_step(tensors, f"steps.{m}.", config, dim) for m in range(1, config.code_width)]
        params["steps"] = jax.tree.map(lambda *leaves: np.stack(leaves), *steps)
    mean, scale = tensors["data_mean"].reshape(dim), tensors["data_std"].reshape(())
    model = Model(config, mean, scale, params)

    def checked(path: Any, leaf: np.ndarray, expected: jax.ShapeDtypeStruct) -> np.ndarray:
        if leaf.shape != expected.shape:
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            raise InputError(f"{name} has shape {leaf.shape}, not {expected.shape}.")
        return np.array(leaf, np.float32, order="C")

    return jax.tree.map_with_path(checked, model, abstract_model(config, dim))


def _config(parameters: dict[str, Any], tensors: dict[str, np.ndarray]) -> ModelConfig:
    centroids = tensors.get("steps.0.ivf_centroids.weight")
    return ModelConfig(
        num_steps=parameters["M"],
        codebook_size=parameters["K"],
        num_blocks=parameters["L"],
        embed_dim=parameters.get("de") or None,
        hidden_dim=parameters["dh"],
        preselector_blocks=0 if "steps.1.substep.codebook.weight" in tensors else None,
        outer_residual=not parameters.get("qinco1_mode"),
        num_lists=0 if centroids is None else len(centroids),
    )


def _step(tensors: dict[str, np.ndarray], prefix: str, config: ModelConfig, dim: int) -> Params:
    def dense(name: str) -> Params:
        return {"kernel": tensors[f"{prefix}{name}.weight"].T}  # torch stores (out, in)

    embed_dim = config.embed_dim or dim
    concat = dense("concat.mlp")["kernel"]
    network = {
        "from_codeword": {
            "kernel": concat[:embed_dim],
            "bias": tensors[f"{prefix}concat.mlp.bias"],
        },
        "from_context": {"kernel": concat[embed_dim:]},
    }
    for block in range(config.num_blocks):
        network[f"up_{block}"] = dense(f"residual_blocks.{block}.up_proj")
        network[f"down_{block}"] = dense(f"residual_blocks.{block}.down_proj")
    if embed_dim != dim:
        network |= {"project_in": dense("in_proj"), "project_out": dense("out_proj")}
    step = {"codebook": tensors[f"{prefix}codebook.weight"], "network": network}
    if config.preselector_blocks is not None:
        step["preselector_codebook"] = tensors[f"{prefix}substep.codebook.weight"]
    return step
