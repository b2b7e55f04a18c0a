"""Rows for models: coding, training, the layer, the decoders and files."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import faiss
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import safetensors.numpy

import qinco2_jax as qj
from feature_cases.case import Calls, case, in_turn
from feature_cases.inputs import PRODUCTS, Inputs, empty_jit, faiss_rq
from qinco2_jax.errors import import_extra
from qinco2_jax.learning.loss import TRAINING_EFFORT

_RQ = "Faiss's RQ, with the same codebooks and beam"
_INTERFACES: dict[str, Callable[[Any], Any]] = {
    "jit": jax.jit,
    "vmap": lambda function: jax.jit(jax.vmap(function, (None, 0))),
    "eager": lambda function: function,
}


def _through(interface: str, function: Any, model: qj.Model, rows: np.ndarray) -> Callable[[], Any]:
    given = rows if interface == "eager" else jnp.asarray(rows)
    return functools.partial(_INTERFACES[interface](function), model, given)


def _add_coding_rows(interface: str) -> None:
    @case(f"encode: S, {interface}", PRODUCTS, 1, 512)
    def _(data: Inputs, n: int) -> Calls:
        x = data.vectors("images", n)
        return _through(interface, qj.encode, data.model(), x), data.floor("encode", n)

    @case(f"decode: S, {interface}", PRODUCTS, 1, 16_384)
    def _(data: Inputs, n: int) -> Calls:
        codes = data.codes(data.model(), n)
        return _through(interface, qj.decode, data.model(), codes), data.floor("decode", n)

    @case(f"encode: additive, texts, {interface}", _RQ, 1, 1024)
    def _(data: Inputs, n: int) -> Calls:
        model, x = data.model("additive", "texts"), data.vectors("texts", n)
        peer = functools.partial(faiss_rq(model, 39).compute_codes, x)
        return _through(interface, qj.encode, model, x), peer

    @case(f"decode: additive, texts, {interface}", _RQ, 1, 30_000)
    def _(data: Inputs, n: int) -> Calls:
        codes = data.codes(model := data.model("additive", "texts"), n)
        peer = functools.partial(faiss_rq(model, 1).decode, codes)
        return _through(interface, qj.decode, model, codes), peer


for _interface in _INTERFACES:
    _add_coding_rows(_interface)


@case("encode: S, greedy, jit", PRODUCTS, 1, 8192)
def _(data: Inputs, n: int) -> Calls:
    encode, x = functools.partial(qj.encode, beam_size=1), data.vectors("images", n)
    return _through("jit", encode, data.model(), x), data.floor("encode", n, beam_size=1)


@case("encode: S, an array of num_steps, jit", "encode with that integer", 1, 512)
def _(data: Inputs, n: int) -> Calls:
    model, x = data.model(), data.vectors("images", n)
    encode, steps = jax.jit(lambda m, x, steps: qj.encode(m, x, num_steps=steps)), jnp.full(n, 2)
    peer = _through("jit", functools.partial(qj.encode, num_steps=2), model, x)
    return functools.partial(encode, model, jnp.asarray(x), steps), peer


@case("encode: S, top_k=16, jit", "encode", 1, 512)
def _(data: Inputs, n: int) -> Calls:
    model, x = data.model(), data.vectors("images", n)
    return [_through("jit", functools.partial(qj.encode, top_k=k), model, x) for k in (16, None)]


@case("encode: additive, texts, vmap over 4 models", _RQ, 4, 1024)
def _(data: Inputs, n: int) -> Calls:
    model, x = data.model("additive", "texts"), data.vectors("texts", n - n % 4)
    models = jax.tree.map(lambda leaf: jnp.stack([leaf] * 4), model)
    ours = _through("jit", jax.vmap(qj.encode), models, x.reshape(4, -1, model.dim))
    return ours, functools.partial(faiss_rq(model, 39).compute_codes, x)


@case("encode_dataset: S", PRODUCTS, 10, 2000)
def _(data: Inputs, n: int) -> Calls:
    model, x = data.model(), data.vectors("images", n)
    return lambda: qj.encode_dataset(model, x), data.floor("encode", n)


@case("encode_dataset: additive, a beam of 8", _RQ, 10, 20_000)
def _(data: Inputs, n: int) -> Calls:
    model, x = data.model("additive"), data.vectors("images", n)
    rq = faiss_rq(model, 8)
    return lambda: qj.encode_dataset(model, x, beam_size=8), lambda: rq.compute_codes(x)


@case("distinct_codes: 3 additive bytes, texts", "encode_dataset", 100, 30_000)
def _(data: Inputs, n: int) -> Calls:
    model, x = data.model("additive", "texts"), data.vectors("texts", n)
    return [
        functools.partial(f, model, x, num_steps=3) for f in (qj.distinct_codes, qj.encode_dataset)
    ]


@case("decode_dataset: S", PRODUCTS, 10, 50_000)
def _(data: Inputs, n: int) -> Calls:
    codes = data.codes(model := data.model(), n)
    return lambda: qj.decode_dataset(model, codes), data.floor("decode", n)


@case("decode_dataset: additive, texts", _RQ, 10, 200_000)
def _(data: Inputs, n: int) -> Calls:
    codes = data.codes(model := data.model("additive", "texts"), n)
    rq = faiss_rq(model, 1)
    return lambda: qj.decode_dataset(model, codes), lambda: rq.decode(codes)


def _ten_bits(data: Inputs, n: int) -> tuple[qj.Model, np.ndarray]:
    config = qj.ModelConfig.preset("additive", num_steps=16, codebook_size=1024)
    model = jax.eval_shape(lambda: qj.init(jax.random.key(0), config, jnp.ones((2048, 8))))
    return model, data.codes(model, n)


@case("pack_codes", "faiss.pack_bitstrings", 100, 1_000_000)
def _(data: Inputs, n: int) -> Calls:
    model, codes = _ten_bits(data, n)
    return lambda: qj.pack_codes(model, codes), lambda: faiss.pack_bitstrings(codes, 10)


@case("unpack_codes", "faiss.unpack_bitstrings", 100, 1_000_000)
def _(data: Inputs, n: int) -> Calls:
    model, codes = _ten_bits(data, n)
    packed = faiss.pack_bitstrings(codes, 10)
    return lambda: qj.unpack_codes(model, packed), lambda: faiss.unpack_bitstrings(packed, 16, 10)


@case("evaluate", "encode_dataset, and faiss.knn twice", 200, 5000)
def _(data: Inputs, n: int) -> Calls:
    model, x = data.model(), data.vectors("images", n)
    queries = data.vectors("images", 1000, last=True)
    knn = functools.partial(faiss.knn, queries, x, 100)
    encode = functools.partial(qj.encode_dataset, model, x, effort=0.1)
    return lambda: qj.evaluate(model, x, queries, effort=0.1), encode, knn, knn


@case("export", "lowering encode and decode with jit", 256, repeats=False)
def _(data: Inputs, n: int) -> Calls:
    model, x = data.model(), data.vectors("images", n + 1)

    def lower() -> None:
        jax.jit(qj.encode).lower(model, x)
        jax.jit(qj.decode).lower(model, data.codes(model, n + 1))

    return lambda: qj.export(model, n), lower


def _train_rq(x: np.ndarray) -> None:
    rq = faiss.ResidualQuantizer(x.shape[1], 8, 8)
    rq.train_type, rq.max_beam_size = faiss.ResidualQuantizer.Train_default, 1
    rq.cp.min_points_per_centroid = 1
    rq.train(x)


@case("init", "training Faiss's greedy RQ", 1000, 25_000)
def _(data: Inputs, n: int) -> Calls:
    x = data.vectors("images", n)
    return lambda: qj.init(jax.random.key(0), qj.ModelConfig(), x), lambda: _train_rq(x)


@case(
    "train: S, each row once",
    f"training Faiss's greedy RQ; {PRODUCTS}",
    2000,
    40_000,
    repeats=False,
)
def _(data: Inputs, n: int) -> Calls:
    x, settings = data.vectors("images", n), qj.TrainConfig(max_samples=n)
    floor = data.floor("train", n, effort=TRAINING_EFFORT)
    return lambda: qj.train(x, train_config=settings), lambda: _train_rq(x), floor


@case("loss: its gradient, jit", PRODUCTS, 16, 2048)
def _(data: Inputs, n: int) -> Calls:
    gradient, x = jax.grad(qj.loss, has_aux=True), data.vectors("images", n)
    return _through("jit", gradient, data.model(), x), data.floor(
        "train", n, effort=TRAINING_EFFORT
    )


def _layer(data: Inputs) -> tuple[qj.Quantizer, Any]:
    layer = qj.Quantizer(data.model().config)
    return layer, layer.from_model(data.model())


@case("Quantizer: init", "training Faiss's greedy RQ", 1000, repeats=False)
def _(data: Inputs, n: int) -> Calls:
    layer, x = qj.Quantizer(qj.ModelConfig()), data.vectors("images", n)
    return lambda: layer.init(jax.random.key(0), x), lambda: _train_rq(x)


@case("Quantizer.__call__: its gradient, jit", PRODUCTS, 16, 2048)
def _(data: Inputs, n: int) -> Calls:
    layer, variables = _layer(data)

    def loss(variables: Any, z: jax.Array) -> Any:
        rngs = {"quantizer": jax.random.key(0)}
        out, state = layer.apply(variables, z, train=True, rngs=rngs, mutable=["quantizer"])
        return out.loss, state  # type: ignore[union-attr]

    def gradient(variables: Any, z: jax.Array) -> Any:
        of_params = jax.grad(lambda params: loss(variables | {"params": params}, z), has_aux=True)
        return of_params(variables["params"])

    step = _through("jit", gradient, variables, data.vectors("images", n))
    return step, data.floor("train", n, effort=TRAINING_EFFORT)


@case("Quantizer.decode: jit", PRODUCTS, 1, 16_384)
def _(data: Inputs, n: int) -> Calls:
    layer, variables = _layer(data)
    decode = functools.partial(layer.apply, method="decode")
    return _through("jit", decode, variables, data.codes(data.model(), n)), data.floor("decode", n)


@case("Quantizer.from_model, Quantizer.to_model", "copying the weights twice", 1)
def _(data: Inputs, n: int) -> Calls:
    model, (layer, _) = data.model(), _layer(data)
    copy = functools.partial(jax.tree.map, jnp.copy, model)
    return lambda: layer.to_model(layer.from_model(model)), copy, copy


@case(
    "ModelConfig, ModelConfig.preset, ModelConfig.code_width, ModelConfig.code_dtype, TrainConfig, "
    "Model, Model.dim, Model.num_parameters, Model.trainable, Model.with_trainable, InputError, "
    "OperatingPoint: all in turn",
    "as many empty jits",
    1,
)
def _(data: Inputs, n: int) -> Calls:
    model, nothing = data.model(), empty_jit()

    def all_in_turn() -> Any:
        config = qj.ModelConfig.preset("S")
        made = qj.TrainConfig(), qj.InputError(), qj.OperatingPoint(1.0, 1.0, {})
        sizes = config.code_width, config.code_dtype, model.dim, model.num_parameters
        return bool((made, sizes, model.with_trainable(model.trainable)))

    return all_in_turn, lambda: [nothing() for _ in range(12)]


class _Linear(nn.Module):
    config: qj.ModelConfig

    @nn.compact
    def __call__(self, codeword: jax.Array, context: jax.Array) -> jax.Array:
        return nn.Dense(codeword.shape[-1])(codeword * context)


@case("register_network: encode with one layer, jit", "encode of preset S", 1, 512)
def _(data: Inputs, n: int) -> Calls:
    qj.register_network("linear")(_Linear)
    config, x = qj.ModelConfig(network="linear"), data.vectors("images", n)
    model = qj.init(jax.random.key(0), config, data.vectors("images", 300))
    return [_through("jit", qj.encode, each, x) for each in (model, data.model())]


def _add_model_file_rows(name: str) -> None:
    @case(f"save, load: {name}", "the safetensors library, which neither checks nor syncs", 1)
    def _(data: Inputs, n: int) -> Calls:
        model, path, other = data.model(), data.new_path(name), data.new_path("peer")
        tensors = safetensors.numpy.load_file(data.model_file())
        return (
            in_turn(lambda: qj.save(model, path), lambda: qj.load(path)),
            lambda: safetensors.numpy.save_file(tensors, other),
            lambda: jax.device_put(safetensors.numpy.load_file(other)),
        )


for _name in ("folder", "model.safetensors"):
    _add_model_file_rows(_name)


@case("open_vectors, Vectors: .npy", "numpy.load", 100, 500_000)
def _(data: Inputs, n: int) -> Calls:
    path = data.file("images", n)
    return lambda: qj.open_vectors(path)[:].max(), lambda: np.load(path).max()


@case("open_vectors: .csv", "polars", 100, 30_000)
def _(data: Inputs, n: int) -> Calls:
    polars, x = import_extra("polars", "dev"), data.vectors("texts", n)
    names = [f"d{axis}" for axis in range(x.shape[1])]
    path = data.kept(f"{n}.csv", polars.from_numpy(x, names).write_csv)
    return lambda: qj.open_vectors(path)[:], lambda: polars.read_csv(path).to_numpy()


@case("open_vectors: .parquet", "polars", 100, 100_000)
def _(data: Inputs, n: int) -> Calls:
    polars = import_extra("polars", "dev")
    table = polars.DataFrame({"embedding": data.vectors("texts", n)})
    path = data.kept(f"{n}.parquet", table.write_parquet)
    return lambda: qj.open_vectors(path)[:], lambda: polars.read_parquet(path)[:, 0].to_numpy()


def _device_index(data: Inputs, n: int) -> tuple[qj.Model, np.ndarray, np.ndarray]:
    codes = data.codes(model := data.model(), n)
    return model, codes, qj.decode_dataset(model, codes)


@case("DeviceIndex, DeviceIndex.build", "decode_dataset", 1000, 100_000)
def _(data: Inputs, n: int) -> Calls:
    codes = data.codes(model := data.model(), n)
    return lambda: qj.DeviceIndex.build(model, codes), lambda: qj.decode_dataset(model, codes)


@case("DeviceIndex.search: of 30,000, jit", "faiss.knn of the decoded vectors", 1, 500)
def _(data: Inputs, n: int) -> Calls:
    model, codes, decoded = _device_index(data, 30_000)
    index: Any = qj.DeviceIndex.build(model, codes)
    queries = data.vectors("images", n)
    search = _through("jit", qj.DeviceIndex.search, index, queries)
    return search, lambda: faiss.knn(queries, decoded, 10)


def _add_decoder_rows(name: str, tables: int) -> None:
    def fit(data: Inputs, n: int) -> Callable[[], Any]:
        _, codes, decoded = _device_index(data, n)
        return functools.partial(operator.attrgetter(f"{name}.fit")(qj), codes, decoded)

    @case(f"{name}, {name}.fit", "decode_dataset, which makes its targets", 2000, 30_000)
    def _(data: Inputs, n: int) -> Calls:
        codes = data.codes(model := data.model(), n)
        return fit(data, n), lambda: qj.decode_dataset(model, codes)

    @case(f"{name}.decode", f"Faiss's RQ, for {tables} tables", 10, 100_000)
    def _(data: Inputs, n: int) -> Calls:
        decoder, codes = fit(data, 2000)(), data.codes(data.model(), n)
        peer = functools.partial(faiss_rq(data.model("additive"), 1).decode, codes)
        return lambda: decoder.decode(codes), *[peer] * (tables // 8)


_add_decoder_rows("AdditiveDecoder", 8)
_add_decoder_rows("PairwiseDecoder", 24)
