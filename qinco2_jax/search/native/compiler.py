"""Compiles the C sources into one shared library.

The package's build runs this file by itself, so it imports only the standard library. Run as a
program, it compiles with warnings as errors, with both gcc and clang if they are installed.
"""

import contextlib
import ctypes
import functools
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import zlib
from collections.abc import Sequence
from pathlib import Path

FOLDER = Path(__file__).parent
STRICT = ("-Wall", "-Wextra", "-Wshadow", "-Wconversion", "-Werror")

_FLAGS = (
    "-std=c11",
    "-O3",
    "-fPIC",
    "-fvisibility=hidden",
    "-ffp-contract=fast",
    "-fno-math-errno",
)
_TRIAL = "#include <math.h>\n#include <stdlib.h>\nint main(void) { return 0; }\n"


def system_name() -> str:
    """The operating system, the processor, and whether the C library is GNU's."""
    name = f"{sys.platform}-{os.uname().machine}"
    try:
        return f"{name}-gnu" if os.confstr("CS_GNU_LIBC_VERSION") else name
    except (OSError, ValueError):
        return name


def library_path() -> Path:
    """Returns the library's path. It names the system and the sources, so no stale one loads."""
    checksum = 0
    for name in sorted(os.listdir(FOLDER)):
        if name.endswith((".c", ".h")):
            checksum = zlib.crc32((FOLDER / name).read_bytes(), checksum)
    return FOLDER / f"scan-{system_name()}-{checksum:08x}.so"


def cached_path() -> Path:
    """Where the library goes if the sources' folder is read-only."""
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if not os.path.isabs(cache):  # as for a user without a home
        raise OSError("There is no folder for the library. Set XDG_CACHE_HOME to an absolute path.")
    return Path(cache, "qinco2-jax", "native", library_path().name)


@functools.cache
def system_compiler() -> list[str] | None:
    """Returns the command of the first compiler that works, of $CC, cc, gcc and clang, or None."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "trial.c").write_text(_TRIAL)
        for name in filter(None, (os.environ.get("CC"), "cc", "gcc", "clang")):
            try:
                command = shlex.split(name)
                subprocess.run([*command, "trial.c"], cwd=folder, capture_output=True, check=True)
                return command
            except (OSError, subprocess.CalledProcessError):
                continue
    return None


def compile_to(output: Path, *arguments: str, command: Sequence[str] | None = None) -> None:
    """Compiles all the sources. Without a compiler on the system, it takes that of `ziglang`."""
    command = command or system_compiler()
    if command is None and importlib.util.find_spec("ziglang"):
        command = [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline", "-s"]
    if command is None:
        raise OSError("There is no C compiler. Install one, or run `pip install ziglang`.")
    sources = sorted(map(str, FOLDER.glob("*.c")))
    line = [*command, *_FLAGS, *arguments, *sources, "-lm", "-o", str(output)]
    if (result := subprocess.run(line, capture_output=True, text=True)).returncode:
        raise OSError(f"{shlex.join(line)} failed:\n{result.stderr}")


def build() -> Path:
    """Compiles the library afresh: beside its sources, or else into the user's cache."""
    if os.access(FOLDER, os.W_OK):
        path = library_path()
        older = set(FOLDER.glob(f"scan-{system_name()}-{'?' * 8}.so")) - {path}
    else:
        path, older = cached_path(), set()  # the cache's other libraries serve other checkouts
        path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".build-") as folder:
        compile_to(Path(folder, path.name), "-shared")
        Path(folder, path.name).replace(path)
    for old in older:
        old.unlink(missing_ok=True)
    return path


def load() -> ctypes.CDLL:
    """Builds the library if it is missing or does not load, as one from a newer system may not."""
    for place in (library_path, cached_path):
        with contextlib.suppress(OSError):
            return ctypes.CDLL(str(place()))
    return ctypes.CDLL(str(build()))


def check() -> None:
    """Raises if gcc, clang or $CC warns. Without any of them, it asks the compiler that builds."""
    names = [name for name in ("gcc", "clang") if shutil.which(name)]
    names += filter(None, [os.environ.get("CC")])
    with tempfile.TemporaryDirectory() as folder:
        for name in dict.fromkeys(names or [""]):
            compile_to(
                Path(folder, "scan.so"), "-shared", *STRICT, command=shlex.split(name) or None
            )
            print(f"No warnings from {name or 'the C compiler'}.")


if __name__ == "__main__":
    check()
