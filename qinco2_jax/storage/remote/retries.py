"""The one place where a failed request to an object store is tried again."""

import errno
import logging
import random
import time
from collections.abc import Callable
from typing import TypeVar

from qinco2_jax.errors import InputError, Unavailable, first_line, is_from_a_server

Result = TypeVar("Result")

PAUSES = (0.1, 0.2, 0.5, 1, 2, 4, 8, 15)  # seconds before each further try
_PAUSES_IF_REFUSED = 2  # enough for a client to renew its credentials
_MAX_SECONDS = 60  # for requests that time out, and for gcsfs, whose own tries take 30


def retried(request: Callable[[], Result], url: object) -> Result:
    """What `request` returns. It raises FileNotFoundError at once, and `Unavailable` in the end."""
    deadline, failures = time.monotonic() + _MAX_SECONDS, 0
    while True:
        try:
            return request()
        except FileNotFoundError:
            raise FileNotFoundError(errno.ENOENT, "No such object or bucket", str(url)) from None
        except InputError:
            raise
        except Exception as error:
            # gcsfs raises ValueError for a request that the server calls invalid.
            if not (isinstance(error, OSError | ValueError) or is_from_a_server(error)):
                raise
            reason = (getattr(error, "strerror", None) or first_line(error)).rstrip(".")
            pauses = PAUSES[:_PAUSES_IF_REFUSED] if _is_refusal(error) else PAUSES
            if failures >= len(pauses) or time.monotonic() > deadline:
                code = errno.EACCES if _is_refusal(error) else errno.EIO
                raise Unavailable(code, f"the object store failed ({reason})", str(url)) from error
            logging.getLogger(__name__).info("Trying %s again after: %s", url, reason)
            time.sleep(pauses[failures] * random.SystemRandom().uniform(0.5, 1.5))
            failures += 1


def _is_refusal(error: Exception) -> bool:
    """Whether the fault is in the credentials or the request, which waiting does not mend."""
    return (
        isinstance(error, PermissionError | ValueError)
        or str(error).startswith("Forbidden")  # gcsfs's words for a 403
        or any(word in type(error).__name__ for word in ("Credential", "ParamValidation"))
    )
