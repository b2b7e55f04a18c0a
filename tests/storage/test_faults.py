"""Each read, listing and write of a command fails in turn, on a disk and in a bucket.

The run then ends with the clean result, or stops with a clear error, after which the same command
gives that result. A run takes up to a second, so the suite tries a seeded sample of the operations.
QINCO2_FAULTS=all tries every one, and QINCO2_FAULTS=7 another sample.
"""

import contextlib
import dataclasses
import errno
import os
import random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import qinco2_jax as qj
from qinco2_jax.cli import main
from qinco2_jax.codec.model import fingerprint
from qinco2_jax.errors import Unavailable
from qinco2_jax.host import batches
from qinco2_jax.storage import atomic
from qinco2_jax.storage.foreign import formats
from qinco2_jax.training.workdir import Workdir
from tests import support
from tests.storage import faults

CHOICE = os.environ.get("QINCO2_FAULTS", "0")
X = support.clustered(600)


@pytest.fixture(params=["disk", "bucket"])
def place(request, tmp_path, monkeypatch, model):
    """It holds a model, and `X` as shards of three formats in two folders."""
    if request.param == "disk":
        place = faults.Disk(tmp_path, monkeypatch)
    else:
        server = request.getfixturevalue("s3")
        place = faults.Bucket(tmp_path, monkeypatch, server, random.Random(CHOICE))
    np.save(tmp_path / "a.npy", X[:200])
    np.savez(tmp_path / "b.npz", X[200:400])
    pq.write_table(pa.table({"x": list(X[400:])}), tmp_path / "c.parquet")
    for name in ("part=0/a.npy", "part=1/b.npz", "part=1/c.parquet"):
        place.put(tmp_path / name.split("/")[1], f"x/{name}")
    qj.save(model, f"{place.root}/model")
    return place


def fail_in_turn(place, capsys, arguments, result, sample):
    """Checks a command under each fault. `result` reads what it has made."""

    def run():
        try:
            main.main(arguments)
        except SystemExit as stop:
            assert stop.code == 1
            return capsys.readouterr().err.strip().splitlines()[-1]
        finally:
            place.watching = False

    place.remember()
    place.watch()
    assert run() is None
    operations, clean, stops = sorted(place.operations), result(), 0
    if CHOICE != "all":
        operations = random.Random(CHOICE).sample(operations, sample)
    for operation in operations:
        place.restore()
        place.watch(operation)
        if error := run():
            stops += 1
            assert error.startswith("Error: ") and place.root in error, operation
            causes = ["Input/output error", "object store failed"]
            # Orbax hides a failed listing, which then shows only in what it wrote.
            causes += ["does not read back"] if "orbax" in operation[1] else []
            assert any(cause in error for cause in causes), operation
            assert "damaged" not in error and "not exist" not in error, operation
            assert run() is None, operation
        assert result() == clean, operation
    assert stops
    print(f"{len(operations)} faults, of which {stops} stopped the command")


def test_train(place, capsys):
    """The longer run that resumes a shorter one ends at another model than a fresh one would."""
    flags = ["train", f"--train_data={place.root}/x", f"--workdir={place.root}/run"]
    flags += [*support.TINY_FLAGS, "--batch_size=64", "--validation_size=64"]
    main.main([*flags, "--max_samples=128"])

    def result():
        log = atomic.resolve(f"{place.root}/run/metrics.jsonl").read_bytes()
        return fingerprint(qj.load(f"{place.root}/run")), log.count(b"\n")

    fail_in_turn(place, capsys, [*flags, "--max_samples=256"], result, sample=3)


def test_encode(place, capsys, model, monkeypatch):
    """The input fails after 300 rows in a first run. No later run may encode those again."""
    flags = ["encode", f"--model={place.root}/model", f"--input={place.root}/x"]
    flags += [f"--output={place.root}/c.npy"]
    encode_blocks, starts = batches.encode_blocks, []

    def noting_the_start(model, vectors, options, rows):
        starts.append(rows.start)
        yield from encode_blocks(model, vectors, options, rows if starts[1:] else range(300))
        if not starts[1:]:
            raise Unavailable(errno.EIO, "Input/output error")

    monkeypatch.setattr(batches, "encode_blocks", noting_the_start)
    with pytest.raises(SystemExit):
        main.main(flags)

    def result():
        assert min(starts[1:]) == 300
        return qj.open_codes(f"{place.root}/c.npy", model)[:].tolist()

    fail_in_turn(place, capsys, flags, result, sample=12)
    codes = result()
    monkeypatch.setattr(batches, "encode_blocks", encode_blocks)
    assert codes == qj.encode_dataset(model, X).tolist()


def contents(url, size):
    index = qj.Index.load(url)
    assert len(index) == size
    return index.reconstruct(range(size)).tolist()


def test_build_index(place, capsys):
    url = f"{place.root}/a.index"
    flags = ["build_index", f"--model={place.root}/model", f"--database={place.root}/x/*/*"]
    flags += [f"--output={url}", "--num_lists=2"]
    fail_in_turn(place, capsys, flags, lambda: contents(url, len(X)), sample=4)


def test_add(place, capsys, model):
    index = qj.Index.from_model(model, X, num_lists=2)
    index.add(X[:50])
    index.save(url := f"{place.root}/a.index")
    flags = ["add", f"--index={url}", f"--database={place.root}/x"]
    fail_in_turn(place, capsys, flags, lambda: contents(url, 50 + len(X)), sample=12)


def test_a_finished_shard_is_not_encoded_again_in_an_outage(cli, s3, model_path, tmp_path):
    flags = {"model": model_path, "input": support.write_npy(tmp_path / "x.npy", X)}
    flags |= {"output": "s3://bucket/c.npy", "shard": 0, "num_shards": 2}
    os.utime(flags["input"], (0, 0))
    cli("encode", **flags)
    before = dict(s3.objects)
    s3.intercept = lambda method, key: 500 if method == "GET" and key.endswith(".npy") else None
    assert "object store failed" in cli.error("encode", **flags)
    assert s3.objects == before


@pytest.mark.parametrize("name", ["run.json", "checkpoint"])
def test_an_outage_does_not_make_a_run_look_new(s3, name):
    with contextlib.ExitStack() as stack:
        (workdir := Workdir("s3://bucket/run")).claim(stack)
        workdir.open_run({"recipe": {}}, None)
        workdir.save_checkpoint({}, {"values": np.arange(3.0)})
    s3.intercept = lambda _, key: 500 if key.startswith(f"run/{name}") else None
    with contextlib.ExitStack() as stack, pytest.raises(Unavailable, match=name):
        Workdir("s3://bucket/run").claim(stack)


@pytest.mark.parametrize("code", [errno.EIO, errno.EACCES])
def test_a_failure_to_read_the_input_keeps_what_was_encoded(
    cli, model, model_file, small_batches, tmp_path, monkeypatch, code
):
    """A disk fails, or credentials expire, while a reader is in the middle of a file."""
    pq.write_table(pa.table({"x": list(X)}), tmp_path / "x.parquet")
    flags = {"model": model_file, "input": tmp_path / "x.parquet"}
    flags["output"] = tmp_path / "c.npy"
    open_matrix = formats.open_matrix

    def open_failing(*arguments):
        matrix = open_matrix(*arguments)

        def read(start, stop):
            if start <= 550 < stop:
                raise OSError(code, os.strerror(code))
            return matrix.read(start, stop)

        return dataclasses.replace(matrix, read=read)

    with monkeypatch.context() as patch:
        patch.setattr(formats, "open_matrix", open_failing)
        assert f"x.parquet: {os.strerror(code)}" in cli.error("encode", **flags)
    assert "done already" in cli("encode", **flags).out
    np.testing.assert_array_equal(np.load(flags["output"]), qj.encode_dataset(model, X))
