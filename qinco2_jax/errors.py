"""The one exception that stands for a user's mistake, and the boundaries that raise it."""

import contextlib
import errno
import importlib
import os
from collections.abc import Iterator
from types import ModuleType

_PACKAGES = {
    "skimage": "scikit-image",
    "sentence_transformers": "sentence-transformers",
    "upath": "universal-pathlib",
    "cv2": "opencv-python-headless",
}


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the remedy.

    Commands print it without a traceback, as they do an `OSError`. Anything else is our bug.
    """


@contextlib.contextmanager
def reading(path: str | os.PathLike, kind: str) -> Iterator[None]:
    """Turns whatever a parser raises on bad bytes into an `InputError` that names the file."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or path} does not exist.") from None
    except (PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except Exception as error:
        cause = first_line(error)
        if is_from_a_server(error) or (isinstance(error, OSError) and "://" in str(path)):
            raise OSError(errno.EIO, cause, str(path)) from error
        raise InputError(f"{path} is damaged or is not a valid {kind} ({cause}).") from error


def is_from_a_server(error: Exception) -> bool:
    """Whether an object store's client has given up."""
    return type(error).__module__.startswith(("aiohttp", "botocore", "fsspec", "gcsfs", "google"))


def first_line(error: Exception) -> str:
    """Enough of another library's error to name its cause."""
    return (str(error).splitlines() or [type(error).__name__])[0][:200]


def import_extra(module: str, extra: str) -> ModuleType:
    """Imports an optional dependency, or says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = _PACKAGES.get(root := module.partition(".")[0], root)
        raise InputError(
            f"This needs {package}: run `pip install {package}`, "
            f"or `pip install '.[{extra}]'` in a clone of qinco2-jax."
        ) from None
