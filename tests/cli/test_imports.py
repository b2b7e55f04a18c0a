"""A command imports only what it needs, since JAX and PyTorch each take a second to import."""

import numpy as np

import qinco2_jax as qj
from tests import support

RUN_ALL = """
import sys
from qinco2_jax.cli.main import main
for line in sys.argv[1:]:
    main(line.split())
print("Imported:", *sorted({"faiss", "flax", "jax", "torch"} & set(sys.modules)))
"""


def test_commands_that_do_not_compute_with_jax_do_not_import_it(tmp_path):
    np.save(tmp_path / "x.npy", x := support.clustered(600))
    qj.Index.train(x, prefer="speed").save(tmp_path / "empty.index")
    commands = [
        *(
            f"add --index=empty.index --database=x.npy --output=p.index --shard={n} --num_shards=2"
            for n in range(2)
        ),
        "merge --indexes=p-*.index --output=all.index",
        "search --index=all.index --queries=x.npy --output=found.npz",
        "info x.npy",
        "download --help",
    ]
    output = support.finish(support.start("-c", RUN_ALL, *commands, cwd=tmp_path))
    assert output.splitlines()[-1] == "Imported:"
    assert (np.load(tmp_path / "found.npz")["ids"] == np.arange(600)[:, None]).any(1).mean() > 0.9


def test_jax_gets_the_cache_if_it_is_imported_later_and_pytorch_is_left_out(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "torch.py").write_text("print('PyTorch', end=' ')")
    program = """
from qinco2_jax.cli import process
process.use_compilation_cache()
process.import_tensorboard()
from qinco2_jax.training import board
import jax
print(jax.config.jax_compilation_cache_dir, jax.config.jax_persistent_cache_enable_xla_caches)
import torch
"""
    output = support.finish(support.start("-c", program, cwd=tmp_path))
    assert output == f"{tmp_path}/qinco2-jax none\nPyTorch "
