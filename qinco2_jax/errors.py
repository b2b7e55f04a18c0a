"""The one exception that stands for a user's mistake, and the boundaries that raise it."""

import contextlib
import importlib
import os
from collections.abc import Iterator
from types import ModuleType

_PACKAGES = {"skimage": "scikit-image", "cv2": "opencv-python-headless"}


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
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except Exception as error:
        cause = (str(error).splitlines() or [type(error).__name__])[0][:200]
        raise InputError(f"{path} is damaged or is not a valid {kind} ({cause}).") from error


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
