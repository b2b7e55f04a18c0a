"""What we ask of s3fs and gcsfs, which make the requests and try them again.

fsspec's `exists`, `glob`, `walk` and `find` take a failed request for an empty answer, so they are
never used. A version is an ETag or a generation.
"""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qinco2_jax.errors import Changed, Unavailable, first_line
from qinco2_jax.storage.status import Status

EXTRAS = {"s3": ("s3fs", "s3"), "gs": ("gcsfs", "gcs")}  # each scheme's package, and our extra
REQUESTS_AT_ONCE = 64

# These span about 30 seconds, as gcsfs's do. The default mode gives up within three.
_RETRIES = {"mode": "legacy", "total_max_attempts": 7}
_BOTOCORE = {"max_pool_connections": REQUESTS_AT_ONCE, "retries": _RETRIES}
_S3FS_ROUNDS = 2  # they multiply botocore's, and also cover a reply that is cut short


def _client(url: str) -> Any:
    """fsspec keeps one for each process. Others may write at any time, so it keeps no listing."""
    import fsspec

    if url.startswith("gs:"):
        return fsspec.filesystem("gs", use_listings_cache=False)
    config = _BOTOCORE | fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
    client = fsspec.filesystem(
        "s3", use_listings_cache=False, local_expiry_check=True, config_kwargs=config
    )
    client.retries = _S3FS_ROUNDS
    return client


@contextlib.contextmanager
def asking(url: str) -> Iterator[Any]:
    """The client. Only the store's own "not found" is a FileNotFoundError, not a lost key file."""
    client = None
    try:
        yield (client := _client(url))
    except Exception as error:
        if isinstance(error, FileNotFoundError) and client and not error.filename:
            raise FileNotFoundError(errno.ENOENT, "No such object or bucket", url) from None
        is_refusal = (
            isinstance(error, PermissionError | FileNotFoundError | ValueError)
            or str(error).startswith("Forbidden")  # gcsfs's words for a 403
            or any(word in type(error).__name__ for word in ("Credential", "ParamValidation"))
        )
        message = f"the object store failed ({first_line(error).rstrip('.')})"
        raise Unavailable(errno.EACCES if is_refusal else errno.EIO, message, url) from error


def status(url: str) -> Status | None:
    """The object or the prefix with this name, or None if the store says there is neither."""
    with contextlib.suppress(FileNotFoundError), asking(url) as client:
        try:
            return _status(client.info(url))
        except PermissionError:
            # This is also S3's answer for a missing key, unless the whole bucket may be listed.
            bucket, key, _ = client.split_path(url)
            if _first_key(client, bucket, f"{key}/"):
                return Status("folder")
            if _first_key(client, bucket, key) == key:
                raise
    return None


def _first_key(client: Any, bucket: str, prefix: str) -> str | None:
    page = client.call_s3("list_objects_v2", Bucket=bucket, Prefix=prefix, MaxKeys=1)
    return next((entry["Key"] for entry in page.get("Contents", ())), None)


def _status(info: dict[str, Any]) -> Status:
    if info["type"] != "file":
        return Status("folder")
    if "generation" in info:
        written, version = info["mtime"].timestamp(), info["generation"]
    else:  # on S3, only a listing gives fractions of a second
        written, version = int(info["LastModified"].timestamp()), info.get("ETag", "").strip('"')
    return Status("file", info["size"], round(1e9 * written), str(version))


def members(url: str) -> dict[str, Status]:
    """The objects and the prefixes directly below a prefix, by their last part."""
    entries, start = [], f"{url.partition('://')[2]}/"
    with contextlib.suppress(FileNotFoundError), asking(url) as client:
        entries = [info for info in client.ls(url, detail=True) if info["name"].startswith(start)]
    found = {info["name"].removeprefix(start).rstrip("/"): _status(info) for info in entries}
    return {part: status for part, status in found.items() if part not in ("", ".", "..")}


def read(url: str, version: str, start: int, stop: int) -> bytes:
    """These bytes of this version, in one request."""
    try:
        with asking(url) as client:
            if url.startswith("gs:"):
                data = client.cat_file(url, start=start, end=stop, generation=version or None)
            else:  # s3fs compares ETags only for an open file
                with client.open(url, size=stop, cache_type="none") as file:
                    tag = {"ETag": f'"{version}"'} if version else {}
                    file.details = {"name": url, "size": stop, **tag}
                    file.seek(start)
                    data = file.read()
            if len(data) != stop - start:
                raise OSError(f"it sent {len(data):,} of {stop - start:,} bytes")
            return data
    except FileNotFoundError:
        pass
    except Unavailable:
        if (found := status(url)) and found.version == version:
            raise
    raise Changed(f"{url} changed while it was being read. Run this again.")


def put(file: Path, url: str, mark: str) -> None:
    """Uploads a file. Neither client says which version it made, so the object gets a mark."""
    option = "Metadata" if url.startswith("s3:") else "metadata"
    with asking(url) as client:
        client.put_file(str(file), url, **{option: {"qinco2-upload": mark}})


def marked_version(url: str, mark: str) -> str:
    """The object's version if it has this mark. It never raises, since the upload has succeeded."""
    with contextlib.suppress(OSError), asking(url) as client:
        (bucket, key, _), is_s3 = client.split_path(url), url.startswith("s3:")
        info = client.call_s3("head_object", Bucket=bucket, Key=key) if is_s3 else client.info(url)
        if mark in info.get("Metadata" if is_s3 else "metadata", {}).values():
            return str(info.get("ETag" if is_s3 else "generation", "")).strip('"')
    return ""


def delete(url: str, kind: str) -> None:
    """Removes an object or an empty folder. Only Google's hierarchical buckets keep the latter."""
    from fsspec.asyn import sync

    with contextlib.suppress(FileNotFoundError), asking(url) as client:
        is_hierarchical = getattr(client, "_is_bucket_hns_enabled", None)
        if kind == "file":
            client.rm_file(url)
        elif is_hierarchical and sync(client.loop, is_hierarchical, client.split_path(url)[0]):
            client.rmdir(url)
