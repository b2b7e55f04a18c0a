"""Faiss's quantizers, to compare with."""

import faiss
import numpy as np


def train_codec(
    name: str, num_steps: int, vectors: np.ndarray, rounds: int | None = None
) -> faiss.Index:
    """A trained "OPQ", "RQ" or "LSQ", for `sa_encode` and `sa_decode`. `rounds` shortens OPQ's."""
    padded_dim = -(-vectors.shape[1] // num_steps) * num_steps
    layouts = {
        "OPQ": f"OPQ{num_steps}_{padded_dim},PQ{num_steps}np",
        "RQ": f"RQ{num_steps}x8",
        "LSQ": f"LSQ{num_steps}x8",
    }
    codec = faiss.index_factory(vectors.shape[1], layouts[name])
    if rounds and name == "OPQ":
        faiss.downcast_VectorTransform(codec.chain.at(0)).niter = rounds
    codec.train(vectors)
    return at_its_fastest(codec)


def at_its_fastest(index: faiss.Index) -> faiss.Index:
    """A trained index, set to encode as fast as it can at no cost in error.

    RQ's beam search can look up products of codewords, which is three times as fast. That is off
    by default, and a file does not keep it.
    """
    if hasattr(index, "rq"):
        index.rq.use_beam_LUT = 1
    return index
