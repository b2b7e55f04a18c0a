"""Faiss's quantizers, to compare with."""

import faiss
import numpy as np


def train_codec(name: str, code_bytes: int, vectors: np.ndarray) -> faiss.Index:
    """A trained "OPQ", "RQ" or "LSQ", with Faiss's defaults. Use `sa_encode` and `sa_decode`."""
    padded_dim = -(-vectors.shape[1] // code_bytes) * code_bytes
    layouts = {
        "OPQ": f"OPQ{code_bytes}_{padded_dim},PQ{code_bytes}np",
        "RQ": f"RQ{code_bytes}x8",
        "LSQ": f"LSQ{code_bytes}x8",
    }
    codec = faiss.index_factory(vectors.shape[1], layouts[name])
    codec.train(vectors)
    return codec
