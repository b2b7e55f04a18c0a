"""The compiled library: every instruction set, sanitizers, and a process that has only NumPy."""

import os
import runpy
import shutil
import subprocess
import sys
from ctypes import sizeof
from pathlib import Path

import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax.search.native import compiler, header, library
from qinco2_jax.search.store.lookup import Lookup, Wanted
from tests import support
from tests.search import native_cases

HERE = Path(__file__).parent


def run(*command, **variables):
    env = os.environ | {"PYTHONPATH": str(support.ROOT)} | variables
    result = subprocess.run(list(map(str, command)), env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(params=library.instruction_sets())
def instruction_set(request):
    library.use_instruction_set(request.param)
    yield
    library.use_instruction_set(library.instruction_sets()[0])


@pytest.mark.parametrize("case", native_cases.CASES, ids=str)
def test_it_agrees_with_numpy(case, instruction_set):
    native_cases.check(case)


@pytest.mark.skipif(not shutil.which("gcc"), reason="the sanitizers come with gcc")
def test_it_stays_inside_its_arrays(tmp_path):
    checks = "-fsanitize=address,undefined,float-cast-overflow"
    flags = "-shared", "-O1", checks, "-fno-sanitize-recover=all"
    compiler.compile_to(tmp_path / "scan.so", *flags, command=["gcc"])
    runtime = run("gcc", "-print-file-name=libasan.so").strip()
    variables = {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"}
    assert "All agree" in run(
        sys.executable, HERE / "native_cases.py", tmp_path / "scan.so", **variables
    )


@pytest.mark.skipif(
    not (shutil.which("aarch64-linux-gnu-gcc") and shutil.which("qemu-aarch64")),
    reason="this needs Debian's gcc-aarch64-linux-gnu and qemu-user",
)
def test_neon_agrees_under_emulation(tmp_path):
    flags = "-static", *compiler.STRICT, f"-I{compiler.FOLDER}", str(HERE / "compare_kernels.c")
    compiler.compile_to(tmp_path / "compare", *flags, command=["aarch64-linux-gnu-gcc"])
    assert "NEON agrees" in run("qemu-aarch64", tmp_path / "compare")


@pytest.mark.parametrize("dtype, step", [(np.uint32, 3), (np.int64, 2**40)])
@pytest.mark.parametrize("count", [4096, 4099, 2**16, 2**16 + 1])
def test_the_table_of_ids_finds_each_row_once(count, dtype, step, monkeypatch):
    monkeypatch.setattr("qinco2_jax.search.store.lookup._TABLE_ROWS", 2**14)
    ids = (np.random.default_rng(0).permutation(count) * step + 5).astype(dtype)
    lookup, ends = Lookup(ids), [int(ids.min()), int(ids.max())]
    unknown = [-1, 0, 6, ends[1] + 1, 2**32 + 5, 2**63 - 1]
    for wanted in ([*ends, *unknown, *ids[:20], *ids[:3]], unknown, []):
        found = lookup.find(Wanted(wanted := np.array(wanted, np.int64), will_repeat=True))
        assert found.dtype == np.int64 and lookup.nbytes
        assert found.tolist() == np.flatnonzero(np.isin(ids, wanted)).tolist()


def test_an_edit_to_any_source_gives_another_library(tmp_path, monkeypatch):
    monkeypatch.setattr(compiler, "FOLDER", shutil.copytree(compiler.FOLDER, tmp_path / "native"))
    names = {compiler.library_path()}
    for source in (sources := list(compiler.FOLDER.glob("*.[ch]"))):
        source.write_text(source.read_text() + "\n")
        names.add(compiler.library_path())
    assert len(names) == len(sources) + 1 > 10


SERVER = """
import pickle, warnings, numpy as np, qinco2_jax as qj, importlib.util
assert not any(map(importlib.util.find_spec, ["jax", "scipy", "faiss", "tqdm"]))
x = np.load("x.npy")
for name, mmap in [("size", False), ("speed", True)]:
    index = pickle.loads(pickle.dumps(qj.Index.load(name, mmap)))
    with warnings.catch_warnings(record=True) as caught:
        index.warm_up()
    needy = [index.recalibrate, qj.Index.build]
    if name == "size":
        assert "without --no-deps" in str(caught[0].message)
        needy.append(index.add)
    else:
        before = index.reconstruct(range(1000))
        index.add(x[::-1], range(999, -1, -1), replace=True, effort=1)
        assert not caught and np.array_equal(index.reconstruct(range(1000)), before)
        index.remove(index.add(np.tile(x, (100, 1))))  # enough for threads and a progress bar
    for call in (*needy, lambda x: index.tune(x, x), lambda x: qj.load):
        try:
            print(call(x))
        except qj.InputError as error:
            assert "without --no-deps" in str(error)
    index.remove([999])
    for originals in (None, x, qj.open_vectors("x.npy"), lambda ids: x[ids]):
        assert index.search(x[:40], 5, originals=originals, allowed_ids=range(500))[1].max() < 500
    assert index.range_search(x[:3], 1e-6, originals=x)[2].tolist() == [0, 1, 2]
    try:
        index.search(x[:5], originals=x[::-1])
    except qj.InputError:
        print(index.search(x[:3], 2)[1].tolist(), index.reconstruct([3]).shape)
"""


def test_a_server_needs_only_numpy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", x := support.clustered(1000))
    config = qj.ModelConfig.preset("additive", num_steps=12, network_steps=3, codebook_size=16)
    untrained = {"config": config, "train_config": qj.TrainConfig(max_samples=0), "effort": 0.06}
    expected = []
    for name, more in {
        "size": untrained | {"ranking": "decoded"},
        "speed": {"refine_bits": 2},
    }.items():
        (index := qj.Index.build(x, prefer=name, progress=False, **more)).save(name)
        expected.append(f"{index.search(x[:3], 2)[1].tolist()} (1, 12)")
    os.mkdir("packages")
    ours = support.ROOT / "qinco2_jax", Path(library.load()._name)
    for folder in (*Path(np.__file__).parents[1].glob("numpy*"), *ours):
        os.symlink(folder, f"packages/{folder.name}")
    assert run(sys.executable, "-S", "-c", SERVER, PYTHONPATH="packages").splitlines() == expected
    for arguments in (["doctor"], ["info", "size"]):
        program = f"from qinco2_jax.cli.main import main; main({arguments})"
        result = subprocess.run(
            [sys.executable, "-S", "-c", program],
            env={"PYTHONPATH": "packages"},
            capture_output=True,
        )
        assert result.stderr.startswith(b"Error: This needs") and result.returncode == 1


@pytest.mark.skipif(not compiler.system_compiler(), reason="this needs a C compiler")
def test_python_reads_the_header_as_c_does(tmp_path):
    with pytest.raises(AttributeError, match="nprobes"):
        header.C.Search().nprobes = 1
    assert [name for name, _ in header.C.RowSet._fields_] == ["rows", "count"]
    assert (header.C.COSINE, header.C.NORM_MASK, header.C.LEVELS) == (2, ~0xFFF, 256)
    claims = []
    for name, value in vars(header.C).items():
        is_constant = isinstance(value, int)
        claims += [f"{name} == {value}" if is_constant else f"sizeof({name}) == {sizeof(value)}"]
        for field, _ in getattr(value, "_fields_", ()):
            claims += [f"offsetof({name}, {field}) == {getattr(value, field).offset}"]
    lines = ['#include "search.h"', *(f'_Static_assert({claim}, "");' for claim in claims)]
    (source := tmp_path / "claims.c").write_text("\n".join(lines))
    run(*compiler.system_compiler(), "-fsyntax-only", f"-I{compiler.FOLDER}", source)


WITHOUT_THE_SCAN = f"""
import numpy as np, qinco2_jax as qj
from qinco2_jax.cli import doctor, main
doctor._MODEL = config = qj.ModelConfig(**{support.TINY!r})
doctor._DIM, doctor._ROWS, doctor._TIMED_SECONDS = 12, 2000, 0
main.main(["doctor"])
np.save("x.npy", x := doctor._vectors()[:300])
qj.save(qj.init(doctor.jax.random.key(0), config, x), "model")
main.main(["info", "model"])
main.main(["encode", "--model=model", "--input=x.npy", "--output=c.npy"])
main.main(["search", "--model=model", "--codes=c.npy", "--queries=x.npy", "--output=r.npz"])
main.main(["search", "--index=a.index", "--queries=x.npy", "--output=s.npz"])
"""


@pytest.mark.parametrize("is_foreign", [False, True])
def test_only_the_index_needs_the_library(tmp_path, model, is_foreign):
    """The copy has other sources than any library that this environment holds."""
    ignored = shutil.ignore_patterns("*.so")
    shutil.copytree(support.ROOT / "qinco2_jax", tmp_path / "qinco2_jax", ignore=ignored)
    (native := tmp_path / "qinco2_jax/search/native").joinpath("other.h").write_text("\n")
    if is_foreign:
        name = runpy.run_path(str(native / "compiler.py"))["library_path"]()
        name.write_text("built on another system")
    (index := qj.Index.from_model(model, x := support.clustered(300))).add(x)
    index.save(tmp_path / "a.index")
    before = {path: path.stat().st_size for path in tmp_path.rglob("*.so")}
    process = support.start("-c", WITHOUT_THE_SCAN, cwd=tmp_path)
    *lines, last = support.finish(process, status=1).splitlines()
    assert any(line.startswith("Warning: The index's scan is not compiled") for line in lines)
    assert last.startswith("Error: The index's scan is not compiled")
    assert last.endswith(str(native / "compiler.py")) and (tmp_path / "r.npz").exists()
    assert {path: path.stat().st_size for path in tmp_path.rglob("*.so")} == before
