"""Rows for `Index`, on texts. search_benchmark.py compares searches at equal recall."""

import functools
import itertools
from typing import Any

import faiss
import numpy as np

import qinco2_jax as qj
from feature_cases.case import Calls, case, in_turn
from feature_cases.inputs import FAISS_CODES, INDEXED_ROWS, Inputs, empty_jit, faiss_index


def _queries(data: Inputs, n: int) -> np.ndarray:
    return data.vectors("texts", n, last=True)


def _add_rows(prefer: str) -> None:
    peer_name, codes = f"Faiss's IVF,{FAISS_CODES[prefer]}", FAISS_CODES[prefer]

    @case(f"Index, Index.build: prefer={prefer}", peer_name, 2000, 20_000, repeats=False)
    def _(data: Inputs, n: int) -> Calls:
        x = data.vectors("texts", n)
        return lambda: qj.Index.build(x, prefer=prefer), lambda: faiss_index(x, codes)

    @case(f"Index.add: prefer={prefer}", peer_name, 1, 10_000)
    def _(data: Inputs, n: int) -> Calls:
        (index, peer), x = data.indexes(prefer), _queries(data, n)
        return lambda: index.add(x), lambda: peer.add(x)

    @case(f"Index.search: prefer={prefer}", peer_name, 1, 2000)
    def _(data: Inputs, n: int) -> Calls:
        (index, peer), queries = data.indexes(prefer), _queries(data, n)
        return lambda: index.search(queries), lambda: peer.search(queries, 10)


for _prefer in FAISS_CODES:
    _add_rows(_prefer)

_PEER = f"Faiss's IVF,{FAISS_CODES['size']}"


@case("Index.build: beside RaBitQ", "Faiss's RR,IVF,RaBitQfs", 20_000, 50_000, repeats=False)
def _(data: Inputs, n: int) -> Calls:
    x = data.vectors("texts", n)
    return lambda: qj.Index.build(x), lambda: faiss_index(x, "RaBitQfs", "RR,")


@case("Index.train", _PEER, 5000, repeats=False)
def _(data: Inputs, n: int) -> Calls:
    x = data.vectors("texts", n)
    return lambda: qj.Index.train(x), lambda: faiss_index(x, FAISS_CODES["size"], fill=False)


@case("Index.from_model", f"training {_PEER}", 2000, 20_000, repeats=False)
def _(data: Inputs, n: int) -> Calls:
    model, x = data.indexes()[0].model, data.vectors("texts", n)
    peer = functools.partial(faiss_index, x, FAISS_CODES["size"], fill=False)
    return lambda: qj.Index.from_model(model, x), peer


@case("Index.search: k = 1,000", _PEER, 1, 200)
def _(data: Inputs, n: int) -> Calls:
    (index, peer), queries = data.indexes(), _queries(data, n)
    return lambda: index.search(queries, 1000), lambda: peer.search(queries, 1000)


@case("Index.search: with originals", f"{_PEER}, refined", 1, 2000)
def _(data: Inputs, n: int) -> Calls:
    (index, peer), queries = data.indexes(), _queries(data, n)
    x = data.vectors("texts", INDEXED_ROWS)
    refined = faiss.IndexRefineFlat(peer, faiss.swig_ptr(x))
    refined.k_factor = 5
    return lambda: index.search(queries, originals=x), lambda: refined.search(queries, 10)


@case("Index.search: 200 ids for each query", "NumPy on the originals", 1, 500)
def _(data: Inputs, n: int) -> Calls:
    index, queries = data.indexes()[0], _queries(data, n)
    x, rng = data.vectors("texts", INDEXED_ROWS), np.random.default_rng(0)
    ids = np.array([rng.choice(len(x), 200, replace=False) for _ in queries])

    def by_numpy() -> list[np.ndarray]:
        return [np.argsort(x[row] @ query)[-10:] for query, row in zip(queries, ids, strict=True)]

    return lambda: index.search(queries, allowed_ids=ids), by_numpy


@case("Filter, Index.prepare_filter: and a search of 2,000 ids", _PEER, 1, 1000)
def _(data: Inputs, n: int) -> Calls:
    (index, peer), queries = data.indexes(), _queries(data, n)
    ids = np.random.default_rng(0).choice(len(index), 2000, replace=False)

    def by_faiss() -> Any:
        selector = faiss.IDSelectorBatch(ids)
        settings = faiss.SearchParametersIVF(sel=selector, nprobe=peer.nprobe)
        return peer.search(queries, 10, params=settings)

    return lambda: index.search(queries, allowed_ids=index.prepare_filter(ids)), by_faiss


@case("Index.range_search", _PEER, 1, 1000)
def _(data: Inputs, n: int) -> Calls:
    (index, peer), queries = data.indexes(), _queries(data, n)
    radius = float(np.median(index.search(queries)[0][:, -1]))
    return lambda: index.range_search(queries, radius), lambda: peer.range_search(queries, radius)


@case("Index.add_codes", _PEER, 1, 100_000)
def _(data: Inputs, n: int) -> Calls:
    index, peer = data.indexes()
    codes = data.codes(index.model, n)
    theirs = np.resize(peer.sa_encode(_queries(data, 1000)), (n, peer.sa_code_size()))
    return lambda: index.add_codes(codes), lambda: peer.add_sa_codes(theirs, np.arange(n))


@case("Index.remove", _PEER, 1, 500)
def _(data: Inputs, n: int) -> Calls:
    index, peer = data.indexes()
    ours, theirs = (iter(np.arange(len(index) // n * n).reshape(-1, n)) for _ in range(2))
    return lambda: index.remove(next(ours)), lambda: peer.remove_ids(next(theirs))


@case("Index.reconstruct", _PEER, 1, 10_000)
def _(data: Inputs, n: int) -> Calls:
    index, peer = data.indexes()
    ids = np.random.default_rng(0).integers(len(index), size=n)
    peer.make_direct_map()
    return lambda: index.reconstruct(ids), lambda: peer.reconstruct_batch(ids)


@case("Index.merge", _PEER, 100, 20_000, repeats=False)
def _(data: Inputs, n: int) -> Calls:
    (index, peer), (other, other_peer) = data.indexes(), data.indexes()
    other.add_codes(data.codes(other.model, n))
    other.remove(index.ids())
    other_peer.reset()
    other_peer.add(_queries(data, n))
    return lambda: index.merge(other), lambda: peer.merge_from(other_peer, peer.ntotal)


@case("Index.save, Index.load", f"{_PEER}, which neither checks nor syncs", 20_000, 1_000_000)
def _(data: Inputs, n: int) -> Calls:
    (index, peer), path, other = data.indexes(), data.new_path("a"), str(data.new_path("b"))
    if (more := n - len(index)) > 0:
        index.add_codes(data.codes(index.model, more))
        theirs = np.resize(peer.sa_encode(_queries(data, 1000)), (more, peer.sa_code_size()))
        peer.add_sa_codes(theirs, np.arange(more))
    return (
        in_turn(lambda: index.save(path), lambda: qj.Index.load(path)),
        lambda: (faiss.write_index(peer, other), faiss.read_index(other)),
    )


@case("Index.tune", "Faiss's ParameterSpace.explore", 100, 1000, repeats=False)
def _(data: Inputs, n: int) -> Calls:
    (index, peer), queries = data.indexes(), _queries(data, n)
    truth = faiss.knn(queries, data.vectors("texts", INDEXED_ROWS), 1)[1]
    space, criterion = faiss.ParameterSpace(), faiss.OneRecallAtRCriterion(n, 1)
    criterion.set_groundtruth(None, truth)
    space.verbose = 0
    space.initialize(peer)
    return lambda: index.tune(queries, truth), lambda: space.explore(peer, queries, criterion)


@case("Index.recalibrate", "faiss.knn of 1,000 queries", 2000, INDEXED_ROWS, repeats=False)
def _(data: Inputs, n: int) -> Calls:
    index, x = data.indexes()[0], data.vectors("texts", n)
    return lambda: index.recalibrate(x), lambda: faiss.knn(x[:1000], x, 10)


@case("Index.warm_up", "a first encode_dataset", 1, repeats=False)
def _(data: Inputs, n: int) -> Calls:
    index, x = data.indexes()[0], _queries(data, 100)
    return index.warm_up, lambda: qj.encode_dataset(index.model, x, effort=0.37)


_ATTRIBUTES = ("model", "metric", "ranking", "num_lists", "settings")
_METHODS = ("configure", "describe", "memory_usage")


@case(
    ", ".join(f"Index.{n}" for n in _ATTRIBUTES + _METHODS) + ": all in turn",
    "as many empty jits",
    1,
)
def _(data: Inputs, n: int) -> Calls:
    index, nothing = data.indexes()[0], empty_jit()

    def all_in_turn() -> bool:
        values = [getattr(index, name) for name in _ATTRIBUTES]
        return bool(values + [getattr(index, name)() for name in _METHODS])

    return all_in_turn, lambda: [nothing() for _ in itertools.chain(_ATTRIBUTES, _METHODS)]


@case("Index.ids", "numpy.sort", INDEXED_ROWS)
def _(data: Inputs, n: int) -> Calls:
    index, ids = data.indexes()[0], np.random.default_rng(0).permutation(n)
    return index.ids, lambda: np.sort(ids)


@case("exact_neighbors: of 50,000", "faiss.knn", 1, 1000)
def _(data: Inputs, n: int) -> Calls:
    queries, x = _queries(data, n), data.vectors("texts", 50_000)
    return lambda: qj.exact_neighbors(queries, x), lambda: faiss.knn(queries, x, 10)
