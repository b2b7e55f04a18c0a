"""Embedding many sentences with an encoder from Hugging Face, in parts that outlive a kill."""

import hashlib
import itertools
import os
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from tqdm.auto import tqdm

from qinco2_jax.errors import import_extra
from qinco2_jax.host import metrics
from qinco2_jax.storage import atomic

Encoder = Callable[[Sequence[str]], np.ndarray]

DEFAULT_ENCODER = "all-MiniLM-L6-v2"
PART_ROWS = 8192

# These two run with int8 weights, which a CPU multiplies two to four times as fast.
_MINILM_INT8, _E5 = "Xenova/all-MiniLM-L6-v2", "intfloat/e5-small-v2"
_INPUTS = ["input_ids", "attention_mask", "token_type_ids"]
_BATCH_ROWS = 32


def prefixes(name: str) -> tuple[str, str]:
    """What the encoder expects before a query, and before a passage."""
    return ("query: ", "passage: ") if Path(name).name.startswith("e5-") else ("", "")


def load(name: str) -> Encoder:
    """The encoder with this name, or in this folder."""
    if name == DEFAULT_ENCODER:
        return _onnx_encoder(_MINILM_INT8, _download(_MINILM_INT8, "onnx/model_quantized.onnx"))
    if name == Path(_E5).name:
        with tempfile.TemporaryDirectory() as folder:
            return _onnx_encoder(_E5, _to_int8(_E5, folder))
    model = import_extra("sentence_transformers", "data").SentenceTransformer(name)
    return lambda texts: model.encode(list(texts), show_progress_bar=False)


def embed(name: str, texts: Sequence[str], folder: Path) -> tuple[np.ndarray, float]:
    """Unit-length float16 embeddings, and the seconds that they took over all runs.

    A finished part stays in `folder`, under a digest of its texts and the encoder's name.
    """
    encoder, parts, seconds = None, [], 0.0
    for start in tqdm(range(0, len(texts), PART_ROWS), "Embedding", unit=" parts", delay=2):
        some = texts[start : start + PART_ROWS]
        path = folder / (hashlib.sha256("\n".join([name, *some]).encode()).hexdigest() + ".npz")
        if not path.exists():
            encoder = encoder or load(name)
            began = time.perf_counter()
            vectors = metrics.unit_length(encoder(some)).astype(np.float16)
            with atomic.open_atomic(path) as file:
                np.savez(file, vectors=vectors, seconds=time.perf_counter() - began)
        with np.load(path) as part:
            parts.append(part["vectors"])
            seconds += float(part["seconds"])
    return np.concatenate(parts), seconds


def _download(name: str, file: str) -> str:
    return import_extra("huggingface_hub", "data").hf_hub_download(name, file)


def _to_int8(name: str, folder: str) -> str:
    """Writes an encoder as an ONNX file with int8 weights, and returns its path."""
    torch, transformers = (import_extra(module, "data") for module in ("torch", "transformers"))
    model = transformers.AutoModel.from_pretrained(name, attn_implementation="eager").eval()
    whole, short = f"{folder}/float32.onnx", f"{folder}/int8.onnx"
    wrapper = torch.nn.ModuleList([model])
    wrapper.forward = lambda *inputs: model(**dict(zip(_INPUTS, inputs, strict=True)))[0]
    example = tuple(torch.ones((2, 8), dtype=torch.int64) for _ in _INPUTS)
    axes = {key: {0: "rows", 1: "tokens"} for key in _INPUTS}
    torch.onnx.export(wrapper, example, whole, input_names=_INPUTS, dynamic_axes=axes, dynamo=False)
    quantization = import_extra("onnxruntime.quantization", "data")
    quantization.quantize_dynamic(whole, short, per_channel=True, reduce_range=True)
    return short


def _onnx_encoder(name: str, weights: str) -> Encoder:
    """An encoder whose embedding is the mean of its tokens' outputs."""
    runtime, tokenizers = (import_extra(module, "data") for module in ("onnxruntime", "tokenizers"))
    tokenizer = tokenizers.Tokenizer.from_file(_download(name, "tokenizer.json"))
    tokenizer.no_padding()
    options = runtime.SessionOptions()
    options.intra_op_num_threads = len(os.sched_getaffinity(0))
    session = runtime.InferenceSession(weights, options)

    def encode(texts: Sequence[str]) -> np.ndarray:
        """A batch has texts of one length, so that no time goes to padding."""
        tokens = [text.ids for text in tokenizer.encode_batch(list(texts))]
        found: dict[int, np.ndarray] = {}
        by_length = sorted(range(len(tokens)), key=lambda row: len(tokens[row]))
        for _, group in itertools.groupby(by_length, lambda row: len(tokens[row])):
            while rows := list(itertools.islice(group, _BATCH_ROWS)):
                ids = np.array([tokens[row] for row in rows])
                inputs = dict(
                    zip(_INPUTS, (ids, np.ones_like(ids), np.zeros_like(ids)), strict=True)
                )
                found |= zip(rows, session.run(None, inputs)[0].mean(axis=1), strict=True)
        return np.stack([found[row] for row in range(len(texts))])

    return encode
