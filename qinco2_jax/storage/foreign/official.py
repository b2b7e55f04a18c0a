"""Models from and to the checkpoints of the official PyTorch implementation."""

import dataclasses
import io
from pathlib import Path
from typing import Any

import numpy as np

from qinco2_jax import limits
from qinco2_jax.codec.config import ModelConfig
from qinco2_jax.codec.model import Model
from qinco2_jax.codec.plan import PAPER_BEAM_SIZE
from qinco2_jax.errors import InputError, import_extra
from qinco2_jax.storage import atomic
from qinco2_jax.storage.foreign.torch_zip import read_torch_file

SUFFIXES, KIND = (".pt", ".pth"), "official"

_PAPER_CANDIDATES = 16  # with the paper's beam, it has the error of our default search
_FIRST_CODEBOOK = {False: "steps.0.codebook.weight", True: "steps.0.ivf_centroids.weight"}  # by IVF
# One layer there is two of ours.
_CONCAT, *_HALVES = (
    f"params:steps:network:{layer}:kernel" for layer in ("concat", "from_codeword", "from_context")
)


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A `.pt` file's record and arrays, as our own files have them. It needs no torch."""
    root = read_torch_file(path)
    try:
        tensors = {name.removeprefix("module."): value for name, value in root["model"].items()}
        dim = limits.check_int("the dimension", tensors["data_mean"].size, 1, limits.MAX_DIM)
        config = _config(root["parameters"], tensors)
        return {"config": dataclasses.asdict(config), "dim": dim}, _arrays(tensors, config, dim)
    except KeyError as error:
        raise InputError(f"{path} is not a QINCo checkpoint: it has no {error}.") from None
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a whole QINCo checkpoint: {error}") from None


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


def _names(config: ModelConfig, dim: int) -> dict[str, str]:
    """What each array of a step is called there, by our name. Torch transposes a kernel."""
    layers = {"concat": "concat.mlp"} | {
        f"{way}_{block}": f"residual_blocks.{block}.{way}_proj"
        for block in range(config.num_blocks)
        for way in ("up", "down")
    }
    if (config.embed_dim or dim) != dim:
        layers |= {"project_in": "in_proj", "project_out": "out_proj"}
    names = {f"network:{ours}:kernel": f"{theirs}.weight" for ours, theirs in layers.items()}
    names |= {"network:from_codeword:bias": "concat.mlp.bias", "codebook": "codebook.weight"}
    if config.preselector_blocks is not None:
        names["preselector_codebook"] = "substep.codebook.weight"
    return {f"params:steps:{ours}": theirs for ours, theirs in names.items()}


def _arrays(tensors: dict[str, np.ndarray], config: ModelConfig, dim: int) -> dict[str, np.ndarray]:
    arrays = {"mean": tensors["data_mean"].reshape(dim), "scale": tensors["data_std"].reshape(())}
    arrays["params:first_codebook"] = tensors[_FIRST_CODEBOOK[bool(config.num_lists)]]
    if config.code_width > 1:
        for ours, theirs in _names(config, dim).items():
            stack = np.stack([tensors[f"steps.{m}.{theirs}"] for m in range(1, config.code_width)])
            arrays[ours] = stack.mT if ours.endswith("kernel") else stack
        halves = np.split(arrays.pop(_CONCAT), [config.embed_dim or dim], axis=1)
        arrays.update(zip(_HALVES, halves, strict=True))
    return arrays


def write(path: Path, model: Model, arrays: dict[str, np.ndarray]) -> None:
    """Writes a model, whose arrays by name these are, through torch."""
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
    tensors = _tensors(arrays, config, model.dim).items()
    root["model"] = {name: torch.tensor(array.copy()) for name, array in tensors}
    # Torch would turn a full disk's error into one of its own.
    torch.save(root, content := io.BytesIO())
    with atomic.open_atomic(path) as file:
        file.write(content.getbuffer())


def _tensors(arrays: dict[str, np.ndarray], config: ModelConfig, dim: int) -> dict[str, np.ndarray]:
    tensors = {"data_mean": arrays["mean"], "data_std": arrays["scale"]}
    tensors[_FIRST_CODEBOOK[bool(config.num_lists)]] = arrays["params:first_codebook"]
    # The official training keeps these to reset codewords. Coding does not read them.
    for m in range(bool(config.num_lists), config.code_width):
        tensors[f"steps.{m}.xtarget_mean"] = np.zeros(dim, np.float32)
        tensors[f"steps.{m}.xtarget_var"] = np.ones(dim, np.float32)
    if config.code_width > 1:
        arrays = arrays | {_CONCAT: np.concatenate([arrays[half] for half in _HALVES], axis=1)}
        for ours, theirs in _names(config, dim).items():
            stack = arrays[ours].mT if ours.endswith("kernel") else arrays[ours]
            tensors |= {f"steps.{m}.{theirs}": array for m, array in enumerate(stack, 1)}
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
