"""The five requests that we make of S3 and of Google Cloud Storage: list, ask, read, put, delete.

fsspec's own `exists`, `glob`, `walk` and `find` take a failed request for an empty answer, so they
are never used. Here a name is `BUCKET/KEY`, and a version is an ETag or a generation.
"""

import abc
import contextlib
import errno
import os
import secrets
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any, ClassVar

from qinco2_jax.errors import Changed, Unavailable, import_extra
from qinco2_jax.host.parallel import map_ahead
from qinco2_jax.storage.remote.retries import retried
from qinco2_jax.storage.status import Status

REQUESTS_AT_ONCE = 64

_PART_BYTES = 2**25  # of an upload to S3
_MAX_PARTS = 10_000  # S3's limit
_PARTS_AT_ONCE = 4


class Client(abc.ABC):
    """One store. Each method retries, and then raises `Unavailable`."""

    scheme: ClassVar[str]
    package: ClassVar[str]
    extra: ClassVar[str]

    def __init__(self) -> None:
        import_extra(self.package, self.extra)
        self._fsspec = import_extra("fsspec", self.extra)
        # fsspec keeps one instance for each process, so a forked worker gets its own. Another
        # process may write at any time, so no listing is remembered.
        options = {"use_listings_cache": False} | self._options()
        self._fs = retried(lambda: self._fsspec.filesystem(self.scheme, **options), self._url(""))

    def status(self, name: str) -> Status | None:
        """The object or the prefix with this name, or None if the store says there is neither."""
        try:
            return retried(lambda: self._status(name), self._url(name))
        except FileNotFoundError:
            return None

    def members(self, name: str) -> dict[str, Status]:
        """The objects and the prefixes directly below a prefix, by their last part."""
        try:
            entries = retried(lambda: list(self._members(name)), self._url(name))
        except FileNotFoundError:
            return {}
        start = f"{name}/"
        found = {n[len(start) :].rstrip("/"): s for n, s in entries if n.startswith(start)}
        return {part: status for part, status in found.items() if part not in ("", ".", "..")}

    def read(self, name: str, version: str, start: int, stop: int) -> bytes:
        """These bytes of this version. A reply that is cut short counts as a failure."""

        def request() -> bytes:
            data = self._read(name, version, start, stop)
            if len(data) != stop - start:
                raise OSError(errno.EIO, f"it sent {len(data):,} of {stop - start:,} bytes")
            return data

        return retried(request, self._url(name)) if start < stop else b""

    @abc.abstractmethod
    def put(self, file: Path, name: str) -> str:
        """Uploads a file, and returns the version that it became, or "" if that is not known."""

    def delete(self, name: str) -> None:
        """Removes an object, if it is there."""
        with contextlib.suppress(FileNotFoundError):
            retried(lambda: self._fs.rm_file(name), self._url(name))

    def delete_folder(self, name: str) -> None:  # noqa: B027
        """Removes an empty folder. In most buckets it has gone with its last object."""

    def _url(self, name: str) -> str:
        return f"{self.scheme}://{name}"

    def _changed(self, name: str) -> Changed:
        return Changed(f"{self._url(name)} changed while it was being read. Run this again.")

    def _wait_for(self, coroutine: Any, *arguments: Any) -> Any:
        return self._fsspec.asyn.sync(self._fs.loop, coroutine, *arguments)

    def _options(self) -> dict[str, Any]:
        return {}

    @abc.abstractmethod
    def _status(self, name: str) -> Status | None: ...

    @abc.abstractmethod
    def _members(self, name: str) -> Iterator[tuple[str, Status]]: ...

    @abc.abstractmethod
    def _read(self, name: str, version: str, start: int, stop: int) -> bytes: ...


class S3(Client):
    """Amazon S3 and its likes, through s3fs."""

    scheme, package, extra = "s3", "s3fs", "s3"

    def __init__(self) -> None:
        super().__init__()
        self._fs.retries = 1  # or s3fs would multiply our retries by its own

    def put(self, file: Path, name: str) -> str:
        """A large file goes in parts, so that a failure repeats only one of them."""
        size = file.stat().st_size

        def send(method: str, **fields: Any) -> dict[str, Any]:
            return retried(lambda: self._call(method, name, **fields), self._url(name))

        if size <= _PART_BYTES:
            return self._version_put(name, send("put_object", Body=file.read_bytes()))
        upload = {"UploadId": send("create_multipart_upload")["UploadId"]}
        length = max(_PART_BYTES, -(-size // _MAX_PARTS))

        def send_part(number: int) -> dict[str, Any]:
            with file.open("rb") as source:
                source.seek((number - 1) * length)
                reply = send("upload_part", PartNumber=number, Body=source.read(length), **upload)
            return {"PartNumber": number, "ETag": reply["ETag"]}

        try:
            parts = list(map_ahead(send_part, range(1, -(-size // length) + 1), _PARTS_AT_ONCE))
            reply = send("complete_multipart_upload", MultipartUpload={"Parts": parts}, **upload)
        except BaseException:
            with contextlib.suppress(Exception):  # the first failure is the one to report
                self._call("abort_multipart_upload", name, **upload)
            raise
        return self._version_put(name, reply)

    def _version_put(self, name: str, reply: dict[str, Any]) -> str:
        if "ETag" in reply:
            return reply["ETag"].strip('"')
        found = self.status(name)  # some stores that imitate S3 leave it out of their reply
        return found.version if found else ""

    def _options(self) -> dict[str, Any]:
        """botocore has ten connections by default, and would multiply our retries by its own."""
        ours = {"max_pool_connections": REQUESTS_AT_ONCE, "retries": {"total_max_attempts": 1}}
        users = self._fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
        return {"config_kwargs": ours | users}

    def _fields(self, name: str) -> dict[str, Any]:
        bucket, _, key = name.partition("/")
        return {"Bucket": bucket, "Key": key, **self._fs.req_kw}

    def _call(self, method: str, name: str, **fields: Any) -> dict[str, Any]:
        return self._fs.call_s3(method, **self._fields(name), **fields)

    def _status(self, name: str) -> Status | None:
        refusal = None
        try:
            if "/" in name:
                reply = self._call("head_object", name)
                return self._file(reply["ContentLength"], reply)
        except FileNotFoundError:
            pass
        except PermissionError as error:
            # This is also S3's answer for a missing key, unless the whole bucket may be listed.
            refusal = error
        if any(self._list(f"{name}/", MaxKeys=1)) or "/" not in name:
            return Status("folder")
        if refusal and next(self._list(name, MaxKeys=1), ("",))[0] == name:
            raise refusal
        return None

    def _members(self, name: str) -> Iterator[tuple[str, Status]]:
        return self._list(f"{name}/")

    def _list(self, start: str, **fields: Any) -> Iterator[tuple[str, Status]]:
        fields |= self._fields(start)
        bucket, prefix = fields["Bucket"], fields.pop("Key")
        while True:
            page = self._fs.call_s3("list_objects_v2", Prefix=prefix, Delimiter="/", **fields)
            for entry in page.get("Contents", ()):
                yield f"{bucket}/{entry['Key']}", self._file(entry["Size"], entry)
            for entry in page.get("CommonPrefixes", ()):
                yield f"{bucket}/{entry['Prefix']}", Status("folder")
            if not page.get("IsTruncated"):
                return
            fields["ContinuationToken"] = page["NextContinuationToken"]

    def _read(self, name: str, version: str, start: int, stop: int) -> bytes:
        async def request() -> bytes:
            span = f"bytes={start}-{stop - 1}"
            reply = await self._fs._call_s3("get_object", Range=span, **self._fields(name))
            with contextlib.closing(reply["Body"]) as body:
                if version and reply.get("ETag", version).strip('"') != version:
                    raise self._changed(name)
                return await body.read()

        try:
            return self._wait_for(request)
        except OSError as error:
            if "InvalidRange" in str(error.__cause__):  # the object has become shorter
                raise self._changed(name) from None
            raise

    @staticmethod
    def _file(size: int, facts: dict[str, Any]) -> Status:
        seconds = int(facts["LastModified"].timestamp())  # only a listing may give fractions
        return Status("file", size, seconds * 10**9, facts.get("ETag", "").strip('"'))


class Gcs(Client):
    """Google Cloud Storage, through gcsfs."""

    scheme, package, extra = "gs", "gcsfs", "gcs"

    def put(self, file: Path, name: str) -> str:
        """gcsfs does not say which version it made, so a mark on the object tells ours apart."""
        mark = {"qinco2-upload": secrets.token_hex(8)}
        retried(lambda: self._fs.put_file(os.fspath(file), name, metadata=mark), self._url(name))
        with contextlib.suppress(Unavailable, FileNotFoundError):  # the upload itself succeeded
            info = retried(lambda: self._fs.info(name), self._url(name))
            if (info.get("metadata") or mark) == mark:
                return str(info.get("generation", ""))
        return ""

    def delete_folder(self, name: str) -> None:
        """A bucket with a hierarchical namespace keeps its empty folders."""
        is_hierarchical = getattr(self._fs, "_is_bucket_hns_enabled", None)

        def request() -> None:
            if is_hierarchical and self._wait_for(is_hierarchical, name.partition("/")[0]):
                self._fs.rmdir(name)

        with contextlib.suppress(FileNotFoundError):
            retried(request, self._url(name))

    def _status(self, name: str) -> Status:
        return self._entry(self._fs.info(name))

    def _members(self, name: str) -> Iterator[tuple[str, Status]]:
        return ((info["name"], self._entry(info)) for info in self._fs.ls(name, detail=True))

    def _read(self, name: str, version: str, start: int, stop: int) -> bytes:
        try:
            return self._fs.cat_file(name, start=start, end=stop, generation=version or None)
        except FileNotFoundError:
            raise self._changed(name) from None

    @staticmethod
    def _entry(info: dict[str, Any]) -> Status:
        if info["type"] != "file":
            return Status("folder")
        written = datetime.fromisoformat(info["updated"]).timestamp()
        return Status("file", info["size"], round(1e9 * written), str(info.get("generation", "")))


CLIENTS: dict[str, type[Client]] = {"s3": S3, "gs": Gcs}
