"""Models from and to the checkpoints of the official PyTorch implementation."""

import io
import operator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from qinco2_jax import limits
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model, Params, abstract_model
from qinco2_jax.codec.plan import PAPER_BEAM_SIZE
from qinco2_jax.errors import InputError, import_extra
from qinco2_jax.storage import atomic
from qinco2_jax.storage.foreign.torch_zip import read_torch_file

SUFFIXES, KIND = (".pt", ".pth"), "official"

_PAPER_CANDIDATES = 16  # with the paper's beam, it has the error of our default search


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
    # Torch stores a matrix as (out, in).
    layers = _layers(config, dim).items()
    network = {ours: {"kernel": tensors[prefix + theirs].T} for ours, theirs in layers}
    concat, embed_dim = tensors[f"{prefix}concat.mlp.weight"].T, config.embed_dim or dim
    bias = tensors[f"{prefix}concat.mlp.bias"]
    network["from_codeword"] = {"kernel": concat[:embed_dim], "bias": bias}
    network["from_context"] = {"kernel": concat[embed_dim:]}
    step = {"codebook": tensors[f"{prefix}codebook.weight"], "network": network}
    if config.preselector_blocks is not None:
        step["preselector_codebook"] = tensors[f"{prefix}substep.codebook.weight"]
    return step


def _layers(config: ModelConfig, dim: int) -> dict[str, str]:
    """The official name of each of our layers, except the two that make up the concat layer."""
    names = {
        f"{way}_{block}": f"residual_blocks.{block}.{way}_proj.weight"
        for block in range(config.num_blocks)
        for way in ("up", "down")
    }
    if (config.embed_dim or dim) != dim:
        names |= {"project_in": "in_proj.weight", "project_out": "out_proj.weight"}
    return names


def save_official(model: Model, path: Path) -> None:
    """Writes a model with NumPy leaves, through torch."""
    _check_fits(model)
    torch, config = import_extra("torch", "torch"), model.config
    size, has_preselector = config.codebook_size, config.preselector_blocks is not None
    parameters = {
        "K": size,
        "M": config.num_steps,
        "L": config.num_blocks,
        "dh": config.hidden_dim,
        "A": min(_PAPER_CANDIDATES, size) if has_preselector else 0,
        "B": min(PAPER_BEAM_SIZE, size) if has_preselector else 1,
    }
    optional = {
        "de": config.embed_dim,
        "ivf_in_use": bool(config.num_lists),
        "ivf_K": config.num_lists,
        "qinco1_mode": not config.outer_residual,
    }
    # `kinds.py` knows our files by this beginning, so no checkpoint of a run is ever replaced.
    root: dict[str, Any] = dict.fromkeys(("epoch", "optimizer", "scheduler", "logger"))
    root["data_dim"] = model.dim
    root["parameters"] = parameters | {name: value for name, value in optional.items() if value}
    root["model"] = {name: torch.tensor(array.copy()) for name, array in _tensors(model).items()}
    # Torch would turn a full disk's error into one of its own.
    torch.save(root, content := io.BytesIO())
    with atomic.open_atomic(path) as file:
        file.write(content.getbuffer())


def _tensors(model: Model) -> dict[str, np.ndarray]:
    config, params = model.config, model.params
    # The official training keeps these to reset codewords. Coding does not read them.
    statistics = {
        "xtarget_mean": np.zeros_like(model.mean),
        "xtarget_var": np.ones_like(model.mean),
    }
    first = params["first_codebook"]
    steps = [statistics | {"codebook.weight": first}]
    if config.num_lists:
        steps = [{"ivf_centroids.weight": first}]
    for m in range(config.code_width - 1):
        step = jax.tree.map(operator.itemgetter(m), params["steps"])
        kernels = {name: layer["kernel"].T for name, layer in step["network"].items()}
        named = {theirs: kernels[ours] for ours, theirs in _layers(config, model.dim).items()}
        named["concat.mlp.weight"] = np.hstack([kernels["from_codeword"], kernels["from_context"]])
        named["concat.mlp.bias"] = step["network"]["from_codeword"]["bias"]
        named["codebook.weight"] = step["codebook"]
        if config.preselector_blocks is not None:
            named["substep.codebook.weight"] = step["preselector_codebook"]
        steps.append(statistics | named)
    tensors: dict[str, Any] = {"data_mean": model.mean, "data_std": model.scale}
    for m, named in enumerate(steps):
        tensors |= {f"steps.{m}.{name}": array for name, array in named.items()}
    return tensors


def _check_fits(model: Model) -> None:
    config = model.config
    misfits = {
        "an additive model": not config.has_network,
        f"the network {config.network!r}": config.network,
        f"product codes (train with network_steps={config.num_steps})": config.product_steps,
        "a pre-selector with a network (preselector_blocks)": config.preselector_blocks,
        "a pre-selector with outer_residual=False": config.has_network
        and not config.outer_residual
        and config.preselector_blocks is not None,
        f"metric={model.metric!r} (dataclasses.replace(model, metric=None) leaves the metric, "
        "and any scaling to length 1, to the caller)": model.metric not in (None, "l2"),
    }
    if found := [name for name, is_there in misfits.items() if is_there]:
        raise InputError(
            f"The official format cannot hold {', or '.join(found)}. "
            "A .safetensors file holds any model."
        )
