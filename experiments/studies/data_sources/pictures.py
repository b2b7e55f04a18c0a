"""Embeddings of squares that are cut from photographs, by an image encoder from Hugging Face."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from tqdm.auto import tqdm

import qinco2_jax as qj
from qinco2_jax.errors import import_extra
from qinco2_jax.host import metrics

_SIDE = 56  # pixels: 4 x 4 of DINOv2's patches, at which a CPU embeds over a hundred a second
_SHARES = (0.04, 0.3)  # of a photograph's shorter side, which a square covers
_MEAN, _DEVIATION = np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], "f4")  # ImageNet's
_BATCH_ROWS = 64


def squares(file: Path, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, side, side, 3) RGB bytes, from random places and of random sizes."""
    cv2 = import_extra("cv2", "data")
    if (image := cv2.imread(str(file), cv2.IMREAD_REDUCED_COLOR_2)) is None:
        raise qj.InputError(f"{file} is not a JPEG file that OpenCV can read.")
    found, (low, high) = [], np.log(_SHARES)
    for side in np.ceil(min(image.shape[:2]) * np.exp(rng.uniform(low, high, count))):
        top, left = rng.integers(np.array(image.shape[:2]) - int(side) + 1)
        square = image[top : top + int(side), left : left + int(side)]
        found.append(cv2.resize(square, (_SIDE, _SIDE), interpolation=cv2.INTER_AREA))
    return np.array(found)[..., ::-1]


def embed(name: str, files: Sequence[Path], count: int) -> np.ndarray:
    """At least `count` unit-length float16 embeddings, equally many of each photograph."""
    torch, transformers = (import_extra(module, "data") for module in ("torch", "transformers"))
    model = transformers.AutoModel.from_pretrained(name if "/" in name else f"facebook/{name}")
    rng, found = np.random.default_rng(0), [np.empty((0, model.config.hidden_size), np.float32)]
    for file in tqdm(files, "Embedding", delay=2):
        pixels = (
            squares(file, -(-count // len(files)), rng) / np.float32(255) - _MEAN
        ) / _DEVIATION
        with torch.no_grad():
            for batch in torch.from_numpy(pixels).permute(0, 3, 1, 2).split(_BATCH_ROWS):
                found.append(model.eval()(batch).pooler_output.numpy())
    return metrics.unit_length(np.concatenate(found)).astype(np.float16)
