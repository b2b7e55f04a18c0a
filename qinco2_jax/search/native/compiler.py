"""Compiles the C sources into one shared library.

The package's build runs this file by itself, so it imports only the standard library. Run as a
program, it compiles with warnings as errors.
"""

import functools
import importlib.util
import os
import shlex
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


def library_path() -> Path:
    """Its name depends on the sources, so a library that was made from others is never loaded."""
    checksum = 0
    for name in sorted(os.listdir(FOLDER)):
        if name.endswith((".c", ".h")):
            checksum = zlib.crc32((FOLDER / name).read_bytes(), checksum)
    return FOLDER / f"scan-{os.uname().machine}-{checksum:08x}.so"


@functools.cache
def system_compiler() -> list[str] | None:
    """The command of the first that works, of $CC and the usual ones."""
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
    """Puts the library beside its sources, unless it is there, and removes older ones."""
    if not (path := library_path()).exists():
        with tempfile.TemporaryDirectory(dir=FOLDER, prefix=".build-") as folder:
            compile_to(Path(folder, path.name), "-shared")
            Path(folder, path.name).replace(path)
    for old in set(FOLDER.glob(f"scan-{os.uname().machine}-*.so")) - {path}:
        old.unlink(missing_ok=True)
    return path


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        compile_to(Path(scratch, "scan.so"), "-shared", *STRICT)
