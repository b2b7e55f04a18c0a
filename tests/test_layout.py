"""The rules of WORKSPACE.md."""

import ast
import graphlib
import re

import pytest

from tests import support

PACKAGE = support.ROOT / "qinco2_jax"
METHOD = ["codec", "learning", "decoders"]
SEARCH = [f"search.{name}" for name in ("native", "score", "store", "query", "build", "index")]
PLACES = [*METHOD, "host", "storage", "training", "evaluation", *SEARCH, "cli"]


def imports_of(file):
    """Every dotted name that a file imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).removeprefix("qinco2_jax.") for alias in node.names)


IMPORTS = {
    ".".join(file.relative_to(PACKAGE).with_suffix("").parts): set(imports_of(file))
    for file in PACKAGE.rglob("*.py")
}


def is_in(name, place):
    return f"{name}.".startswith(f"{place}.")


def imported_by(place):
    return {name for module, names in IMPORTS.items() if is_in(module, place) for name in names}


@pytest.mark.parametrize("place", PLACES)
def test_imports_run_one_way(place):
    imported, later = imported_by(place), PLACES[PLACES.index(place) + 1 :]
    assert imported and not [name for name in imported if any(is_in(name, p) for p in later)]
    assert "faiss" not in imported or place.startswith(("evaluation", "search"))


def test_every_folder_has_a_place_and_no_two_modules_of_the_index_import_each_other():
    assert not [
        m for m in IMPORTS if "." in m and not any(is_in(m, p) for p in (*PLACES, "search"))
    ]
    own = [module for module in IMPORTS if is_in(module, "search")]
    graph = {m: {o for o in own if any(is_in(name, o) for name in IMPORTS[m])} for m in own}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(own)


def test_the_method_reads_no_file_and_loads_neither_c_nor_faiss():
    forbidden = {"tqdm", "threading", "concurrent", "os", "pathlib", "ctypes"}
    assert not {name.split(".")[0] for place in METHOD for name in imported_by(place)} & forbidden
    modules = [f"qinco2_jax.{m}" for m in IMPORTS if any(is_in(m, place) for place in METHOD)]
    program = f"import sys, {', '.join(modules)}; print(*sys.modules)"
    loaded = support.finish(support.start("-c", program)).split()
    assert "qinco2_jax.decoders.pairwise" in loaded
    assert not {"faiss", "qinco2_jax.search", "qinco2_jax.host", "qinco2_jax.storage"} & set(loaded)


def test_the_map_names_files_that_exist():
    names = re.findall(r"`([\w/]+/(?:\w+\.py)?)`", (support.ROOT / "WORKSPACE.md").read_text())
    folders = [support.ROOT / name for name in ("", "qinco2_jax", "experiments")]
    assert names and not [n for n in names if not any((f / n).exists() for f in folders)]


def test_the_map_names_every_folder_of_the_package_and_the_studies():
    text = (support.ROOT / "WORKSPACE.md").read_text()
    files = [*PACKAGE.glob("*/*.py"), *support.ROOT.glob("experiments/studies/*/*.py")]
    folders = {file.parent.relative_to(support.ROOT) for file in files}
    assert len(folders) > 10 and not [f for f in folders if f"`{f}/" not in text]


def test_any_public_name_can_be_the_first_that_is_used():
    program = """
import sys
for name in __import__("qinco2_jax").__all__:
    for module in [module for module in sys.modules if module.startswith("qinco2_jax")]:
        del sys.modules[module]
    getattr(__import__("qinco2_jax"), name)
"""
    support.finish(support.start("-c", program))
