"""The rules of WORKSPACE.md."""

import re

import pytest

from tests import support

ROOMS = ["codec", "host", "storage", "training", "scoring", "search", "cli"]


@pytest.mark.parametrize("room", ROOMS)
def test_imports_run_one_way(room):
    files = (support.ROOT / "qinco2_jax" / room).rglob("*.py")
    text = "\n".join(file.read_text() for file in files)
    imported = set(re.findall(r"^ *(?:from|import) (?:qinco2_jax\.)?(\w+)", text, re.M))
    assert room in imported and not imported & set(ROOMS[ROOMS.index(room) + 1 :])
    assert ("faiss" in imported) == (room in ("scoring", "search"))
    if room == "codec":
        assert not imported & {"tqdm", "threading", "concurrent", "os", "pathlib"}


def test_the_map_names_files_that_exist():
    names = re.findall(r"`([\w/]+/(?:\w+\.py)?)`", (support.ROOT / "WORKSPACE.md").read_text())
    folders = [support.ROOT / name for name in ("", "qinco2_jax", "experiments")]
    assert names and not [n for n in names if not any((f / n).exists() for f in folders)]


def test_any_public_name_can_be_the_first_that_is_used():
    program = """
import sys
for name in __import__("qinco2_jax").__all__:
    for module in [module for module in sys.modules if module.startswith("qinco2_jax")]:
        del sys.modules[module]
    getattr(__import__("qinco2_jax"), name)
"""
    support.finish(support.start("-c", program))
