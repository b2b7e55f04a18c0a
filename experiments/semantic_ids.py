"""Names items by their codes, as generative recommenders do, and generates only real items' names.

Example:
    python experiments/semantic_ids.py --embeddings=data/minilm/base.npy
"""

import faiss
import jax
import jax.numpy as jnp
import numpy as np

import qinco2_jax as qj
from qinco2_jax.cli.command import Command, Flags, define


def _bounds(column: jax.Array, span: jax.Array, size: int) -> jax.Array:
    """Cuts a span of a sorted column, by bisection: token t has the rows from [t] up to [t + 1]."""
    tokens = jnp.arange(size + 1)
    low, high = jnp.full(size + 1, span[0]), jnp.full(size + 1, span[1])
    for _ in range(len(column).bit_length()):
        middle = (low + high) // 2
        is_before = (middle < high) & (column[middle] < tokens)
        low, high = jnp.where(is_before, middle + 1, low), jnp.where(is_before, high, middle)
    return low


def generate(key: jax.Array, ids: jax.Array, size: int) -> jax.Array:
    """One id, token by token. The ids are sorted, and random logits stand for a generator's."""
    span, tokens = jnp.array([0, len(ids)]), []  # the rows that begin with the tokens so far
    for step in range(ids.shape[1]):
        logits = jax.random.normal(jax.random.fold_in(key, step), (size,))
        bounds = _bounds(ids[:, step], span, size)
        tokens.append(jnp.where(jnp.diff(bounds) > 0, logits, -jnp.inf).argmax())
        span = jax.lax.dynamic_slice(bounds, (tokens[-1],), (2,))
    return jnp.stack(tokens)


def _report(name: str, x: np.ndarray, codes: np.ndarray, decoded: np.ndarray) -> None:
    _, which, counts = np.unique(codes, axis=0, return_inverse=True, return_counts=True)
    some = np.random.default_rng(0).permutation(len(x))[:2000]
    neighbors = qj.exact_neighbors(x[some], x, k=2)[1][:, 1]
    shared, mse = (counts[which] > 1).mean(), np.square(x - decoded).sum(axis=1).mean()
    alike = (codes[some, 0] == codes[neighbors, 0]).mean()
    print(f"| {name} | {shared:.1%} | {mse:.4g} | {alike:.1%} |")


def _define_flags(values: Flags) -> None:
    define(values, "embeddings", str, None, "A file with a vector for each item.")
    define(values, "num_steps", int, 3, "The tokens of an id.")
    define(values, "codebook_size", int, 256, "The values of a token: a power of two.")
    define(values, "max_samples", int, None, "How long to train.")


def _run(values: Flags) -> None:
    x = np.asarray(qj.open_vectors(values.embeddings)[:], np.float32)
    items, later_items = np.split(x, [len(x) * 9 // 10])
    steps, size = values.num_steps, values.codebook_size
    config = qj.ModelConfig.preset("additive", num_steps=steps, codebook_size=size)
    model = qj.train(items, config, qj.TrainConfig(max_samples=values.max_samples))
    ids = qj.distinct_codes(model, items)
    ids = np.concatenate([ids, qj.distinct_codes(model, later_items, taken=ids)])

    print("| Codes | Items that share one | MSE | Nearest neighbours with the same first token |")
    print("| --- | --- | --- | --- |")
    bits = size.bit_length() - 1
    rq = faiss.ResidualQuantizer(x.shape[1], steps, bits)
    rq.max_beam_size = 1
    rq.train(items)
    packed, plain = rq.compute_codes(x), qj.encode_dataset(model, x)
    _report("Faiss's greedy RQ", x, faiss.unpack_bitstrings(packed, steps, bits), rq.decode(packed))
    _report("encode", x, plain, qj.decode_dataset(model, plain))
    _report("distinct_codes", x, ids, qj.decode_dataset(model, ids))

    item_of = {tuple(code): item for item, code in enumerate(ids.tolist())}
    in_order = jnp.asarray(ids[np.lexsort(ids.T[::-1])], jnp.int32)
    generate_many = jax.jit(jax.vmap(generate, (0, None, None)), static_argnums=2)
    generated = generate_many(jax.random.split(jax.random.key(0), 1000), in_order, size).tolist()
    real = sum(tuple(code) in item_of for code in generated)
    print(f"{real} of {len(generated)} generated ids name a real item.")


COMMAND = Command(__doc__, _define_flags, _run, required=("embeddings",))

if __name__ == "__main__":
    COMMAND.main()
