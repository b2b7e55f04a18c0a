"""How the library is built, found and put into wheels. One small C file stands in for the scan."""

import ctypes
import os
import platform
import runpy
import shlex
import shutil
import subprocess
import sys
import tarfile
import zipfile
from unittest import mock

import pytest
from packaging import tags

from qinco2_jax.errors import NotInstalled
from qinco2_jax.search.native import compiler, header, library
from tests import support

NATIVE = "qinco2_jax/search/native"
FOREIGN = b"built on another system"

pytestmark = pytest.mark.skipif(not compiler.system_compiler(), reason="this needs a C compiler")


def write_source(number):
    source = f'__attribute__((visibility("default"))) int answer(void) {{ return {number}; }}\n'
    (compiler.FOLDER / "answer.c").write_text(source)


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """It has no .gitignore, like many a copy in a container."""
    root = tmp_path / "checkout"
    (root / NATIVE).mkdir(parents=True)
    names = "pyproject.toml", "README.md", "hatch_build.py", "qinco2_jax/__init__.py"
    for name in (*names, f"{NATIVE}/compiler.py"):
        shutil.copy(support.ROOT / name, root / name)
    monkeypatch.setattr(compiler, "FOLDER", root / NATIVE)
    write_source(1)
    return root


def answer():
    return ctypes.CDLL(str(compiler.library_path())).answer()


def changes(root):
    return {path: path.stat().st_mtime_ns for path in (root, *root.rglob("*"))}


def package(checkout, kind, first=""):
    program = f"{first}\nimport hatchling.build as b; print(b.build_{kind}('..'))"
    printed = subprocess.check_output(
        [sys.executable, "-B", "-c", program], cwd=checkout, text=True
    )
    return checkout.parent / printed.split()[-1]


def test_a_wheel_is_built_afresh_and_leaves_the_checkout_alone(checkout):
    for path in (compiler.library_path(), compiler.FOLDER / "scan-other-00000000.so"):
        path.write_bytes(FOREIGN)
    before = changes(checkout)
    wheel = package(checkout, "wheel")
    assert changes(checkout) == before
    assert tags.parse_tag(wheel.stem.split("-", 2)[2]) <= set(tags.sys_tags())
    with zipfile.ZipFile(wheel) as archive:
        (name,) = (name for name in archive.namelist() if name.endswith(".so"))
        assert checkout / name == compiler.library_path()
        assert ctypes.CDLL(archive.extract(name, checkout.parent / "site")).answer() == 1
    with tarfile.open(package(checkout, "sdist")) as archive:
        assert not [name for name in archive.getnames() if name.endswith(".so")]


def test_an_editable_install_is_built_afresh_too(checkout):
    compiler.library_path().write_bytes(FOREIGN)
    with zipfile.ZipFile(package(checkout, "editable")) as archive:
        assert not [name for name in archive.namelist() if name.startswith("qinco2_jax/")]
    assert answer() == 1


@pytest.mark.parametrize("kind", ["editable", "wheel"])
def test_a_checkout_finds_its_library_in_the_environment(checkout, monkeypatch, kind):
    """Root ignores a folder's mode, so this makes it read-only by changing the answer."""
    before, site = changes(checkout), checkout.parent / "site"
    wheel = package(checkout, kind, "import os; os.access = lambda _, mode: mode != os.W_OK")
    shutil.unpack_archive(wheel, site, "zip")
    monkeypatch.syspath_prepend(site)
    monkeypatch.setattr(header, "declare", lambda _: mock.Mock())
    assert library.load.__wrapped__().answer() == 1 and changes(checkout) == before


@pytest.mark.parametrize(
    ("version", "machine", "expected"),
    [("14.5", "arm64", "macosx_14_0_arm64"), ("10.15.7", "x86_64", "macosx_10_15_x86_64")],
)
def test_a_macs_tag_is_one_that_installers_accept(monkeypatch, version, machine, expected):
    wheel_tag = runpy.run_path(str(support.ROOT / "hatch_build.py"))["wheel_tag"]
    monkeypatch.setattr(platform, "system", lambda: "Darwin")
    monkeypatch.setattr(platform, "mac_ver", lambda: (version, ("", "", ""), machine))
    assert wheel_tag() == f"py3-none-{expected}"


def test_an_edit_is_refused_until_the_command_that_the_error_names_has_run(checkout, monkeypatch):
    monkeypatch.setattr(compiler, "__file__", str(compiler.FOLDER / "compiler.py"))
    compiler.build(compiler.FOLDER)
    write_source(2)
    with pytest.raises(NotInstalled, match="not compiled") as error:
        library.load.__wrapped__()
    subprocess.run(shlex.split(str(error.value).partition("run: ")[2]), check=True)
    assert answer() == 2


def test_systems_that_share_a_checkout_keep_a_library_each(checkout, monkeypatch):
    paths = set()
    for system, libc in [("linux", "glibc 2.36"), ("linux", None), ("darwin", None)]:
        with monkeypatch.context() as patch:
            patch.setattr(sys, "platform", system)
            patch.setattr(os, "confstr", lambda _, libc=libc: libc)
            paths.add(compiler.build(compiler.FOLDER))
    assert len(paths) == 3 and set(checkout.rglob("*.so")) == paths


@pytest.mark.parametrize(("name", "is_it"), [("gcc", "!defined"), ("clang", "defined")])
def test_the_check_hears_each_compiler(checkout, name, is_it):
    if not shutil.which(name) or (name, sys.platform) == ("gcc", "darwin"):
        pytest.skip(f"this needs {name}")
    compiler.check()
    (compiler.FOLDER / "warns.c").write_text(f"#if {is_it}(__clang__)\n#warning heard\n#endif\n")
    with pytest.raises(OSError, match=f"^{name} (?s:.*)heard"):
        compiler.check()
