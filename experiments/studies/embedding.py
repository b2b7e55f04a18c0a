"""Embedding many sentences with an encoder from Hugging Face, in parts that outlive a kill."""

import hashlib
import itertools
import os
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

_FULL_NAMES = {"e5-small-v2": "intfloat/e5-small-v2"}
_INT8_COPY = "Xenova/all-MiniLM-L6-v2"  # of the default, which it runs twice as fast on a CPU
_BATCH_ROWS = 32


def prefixes(name: str) -> tuple[str, str]:
    """What the encoder expects before a query, and before a passage."""
    return ("query: ", "passage: ") if Path(name).name.startswith("e5-") else ("", "")


def load(name: str) -> Encoder:
    """The encoder with this name, or in this folder."""
    if name == DEFAULT_ENCODER:
        return _int8_encoder()
    library = import_extra("sentence_transformers", "data")
    model = library.SentenceTransformer(_FULL_NAMES.get(name, name))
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


def _int8_encoder() -> Encoder:
    hub, runtime, tokenizers = (
        import_extra(name, "data") for name in ("huggingface_hub", "onnxruntime", "tokenizers")
    )
    tokenizer = tokenizers.Tokenizer.from_file(hub.hf_hub_download(_INT8_COPY, "tokenizer.json"))
    tokenizer.no_padding()
    options = runtime.SessionOptions()
    options.intra_op_num_threads = len(os.sched_getaffinity(0))
    weights = hub.hf_hub_download(_INT8_COPY, "onnx/model_quantized.onnx")
    session = runtime.InferenceSession(weights, options)

    def encode(texts: Sequence[str]) -> np.ndarray:
        """A batch has texts of one length, so that no time goes to padding."""
        tokens, found = [text.ids for text in tokenizer.encode_batch(list(texts))], {}
        by_length = sorted(range(len(tokens)), key=lambda row: len(tokens[row]))
        for _, group in itertools.groupby(by_length, lambda row: len(tokens[row])):
            while rows := list(itertools.islice(group, _BATCH_ROWS)):
                ids = np.array([tokens[row] for row in rows])
                inputs = {
                    "input_ids": ids,
                    "attention_mask": 0 * ids + 1,
                    "token_type_ids": 0 * ids,
                }
                found |= zip(rows, session.run(None, inputs)[0].mean(axis=1), strict=True)
        return np.stack([found[row] for row in range(len(texts))])

    return encode
