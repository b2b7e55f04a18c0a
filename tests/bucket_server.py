"""As much of S3 as its client needs, in memory and on loopback."""

import email.utils
import hashlib
import http.server
import re
import threading
import time
import urllib.parse
from collections.abc import Callable
from typing import Any
from xml.sax.saxutils import escape

CUT_SHORT = -1  # for `intercept`: half of the reply is sent, and then the connection closes

_PAGE_KEYS = 1000
_ERRORS = {403: "AccessDenied", 416: "InvalidRange", 500: "InternalError", 503: "SlowDown"}


def client_settings(endpoint: str) -> dict[str, str]:
    """An environment in which neither client contacts anything but `endpoint`.

    Set it before fsspec is imported. By default the clients call the real services, and look for
    credentials at a metadata address.
    """
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ENDPOINT_URL_S3": endpoint,
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_REQUEST_CHECKSUM_CALCULATION": "when_required",
        "STORAGE_EMULATOR_HOST": endpoint,
        "FSSPEC_GS_TOKEN": "anon",
        "FSSPEC_GCS_TOKEN": "anon",
        "NO_GCE_CHECK": "true",
        "no_proxy": "127.0.0.1",
    }


class BucketServer(http.server.ThreadingHTTPServer):
    """Serves the one bucket called "bucket".

    Attributes:
        objects: Each key's bytes and time.
        intercept: Sees each method and key first, and may return a status to fail with. For a
            listing they are "LIST" and the prefix.
        allowed_prefix: All other keys are refused, as by a policy. As in S3, such a policy also
            turns the answer for a missing key from 404 into 403.
    """

    request_queue_size = 256

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.objects: dict[str, tuple[bytes, float]] = {}
        self.parts: dict[tuple[str, int], bytes] = {}
        self.metadata: dict[str, dict[str, str]] = {}  # by ETag, or by key during an upload
        self.bytes_sent, self.allowed_prefix = 0, ""
        self.intercept: Callable[[str, str], int | None] = lambda method, key: None
        self.endpoint = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def handle_error(self, *_: Any) -> None:
        """A client that is killed breaks its connections."""

    def listing(self, query: dict[str, str]) -> bytes:
        """One page of the answer to ListObjectsV2."""
        prefix, entries = query.get("prefix", ""), {}
        for key, (data, when) in self.objects.copy().items():
            head, found, _ = key[len(prefix) :].partition(query.get("delimiter") or "\0")
            if key.startswith(prefix) and found:
                folder = prefix + head + found
                entries[folder] = _xml("CommonPrefixes", Prefix=folder)
            elif key.startswith(prefix):
                stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(when))
                facts = {"Size": len(data), "LastModified": stamp, "ETag": _etag(when)}
                entries[key] = _xml("Contents", Key=key, **facts)
        names = sorted(name for name in entries if name > query.get("continuation-token", ""))
        page = names[: int(query.get("max-keys", _PAGE_KEYS))]
        body = f"<KeyCount>{len(page)}</KeyCount>{''.join(map(entries.__getitem__, page))}"
        if len(page) < len(names):
            token = f"<NextContinuationToken>{escape(page[-1])}</NextContinuationToken>"
            body += f"<IsTruncated>true</IsTruncated>{token}"
        return f"<ListBucketResult>{body}</ListBucketResult>".encode()


def _xml(tag: str, **fields: object) -> str:
    inner = "".join(f"<{name}>{escape(str(value))}</{name}>" for name, value in fields.items())
    return f"<{tag}>{inner}</{tag}>"


def _etag(when: float) -> str:
    return f'"{hashlib.sha256(str(when).encode()).hexdigest()[:16]}"'


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True
    server: BucketServer

    def _serve(self) -> None:
        server, url = self.server, urllib.parse.urlsplit(self.path)
        bucket, _, key = urllib.parse.unquote(url.path[1:]).partition("/")
        length = int(self.headers.get("Content-Length", 0))
        if len(body := self.rfile.read(length)) < length:
            return
        query = dict(urllib.parse.parse_qsl(url.query, keep_blank_values=True))
        method, name = (self.command, key) if key else ("LIST", query.get("prefix", ""))
        status = server.intercept(method, name)
        self._is_cut = status == CUT_SHORT
        if status and not self._is_cut:
            return self._fail(status)
        if bucket != "bucket":
            return self._fail(404, "NoSuchBucket")
        if not name.startswith(server.allowed_prefix):
            return self._fail(403)
        if method == "LIST":
            return self._send(200, server.listing(query))
        if "uploads" in query or "uploadId" in query:
            return self._upload_in_parts(key, query, body)
        if method == "PUT":
            server.metadata[_etag(when := time.time())] = self._metadata()
            server.objects[key] = body, when
            return self._send(200, b"", {"ETag": _etag(when)})
        if method == "DELETE":
            server.objects.pop(key, None)
            return self._send(204, b"")
        if key not in server.objects:
            return self._fail(403) if server.allowed_prefix else self._fail(404, "NoSuchKey")
        data, when = server.objects[key]
        headers = {"Last-Modified": email.utils.formatdate(when, usegmt=True), "ETag": _etag(when)}
        headers |= server.metadata.get(_etag(when), {})
        if span := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", "")):
            if int(span[1]) >= len(data):
                return self._fail(416)
            data = data[int(span[1]) : int(span[2] or len(data)) + 1]
        return self._send(206 if span else 200, data, headers)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = _serve

    def _upload_in_parts(self, key: str, query: dict[str, str], body: bytes) -> None:
        parts, when = self.server.parts, time.time()
        if "uploads" in query:
            self.server.metadata[key] = self._metadata()
            return self._send(200, _xml("InitiateMultipartUploadResult", UploadId=1).encode())
        if self.command == "PUT":
            parts[key, int(query["partNumber"])] = body
            return self._send(200, b"", {"ETag": _etag(when)})
        data = b"".join(parts.pop(part) for part in sorted(parts) if part[0] == key)
        if self.command == "DELETE":
            return self._send(204, b"")
        self.server.metadata[_etag(when)] = self.server.metadata.pop(key)
        self.server.objects[key] = data, when
        return self._send(200, _xml("CompleteMultipartUploadResult", ETag=_etag(when)).encode())

    def _metadata(self) -> dict[str, str]:
        return {name: text for name, text in self.headers.items() if name.startswith("x-amz-meta-")}

    def _fail(self, status: int, code: str = "") -> None:
        code = code or _ERRORS[status]
        self._send(status, _xml("Error", Code=code, Message=code).encode())

    def _send(self, status: int, body: bytes, headers: dict[str, str] | None = None) -> None:
        self.send_response(status)
        for name, value in ({"Content-Length": str(len(body))} | (headers or {})).items():
            self.send_header(name, value)
        self.end_headers()
        if self._is_cut:
            body, self.close_connection = body[: len(body) // 2], True
        if self.command != "HEAD":
            self.server.bytes_sent += len(body)
            self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        pass
