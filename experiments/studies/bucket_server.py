"""As much of S3 as its client needs, in memory and on loopback, for tests and a benchmark."""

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
        "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false",  # which has a client of its own
        "NO_GCE_CHECK": "true",
        "no_proxy": "127.0.0.1",
    }


class BucketServer(http.server.ThreadingHTTPServer):
    """Serves the one bucket called "bucket".

    Attributes:
        objects: Each key's bytes and time.
        delay: Seconds added to each request.
        intercept: Sees each method and key first, and may return a status to fail with.
    """

    request_queue_size = 256

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.objects: dict[str, tuple[bytes, float]] = {}
        self.delay, self.bytes_sent = 0.0, 0
        self.intercept: Callable[[str, str], int | None] = lambda method, key: None
        self.endpoint = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def handle_error(self, *_: Any) -> None:
        """A client that is killed breaks its connections."""

    def listing(self, prefix: str, delimiter: str) -> bytes:
        """The answer to ListObjectsV2."""
        entries, folders = [], set()
        for key, (data, when) in sorted(self.objects.copy().items()):
            head, found, _ = key[len(prefix) :].partition(delimiter or "\0")
            if key.startswith(prefix) and found:
                folders.add(escape(prefix + head + found))
            elif key.startswith(prefix):
                stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(when))
                facts = f"<Size>{len(data)}</Size><LastModified>{stamp}</LastModified>"
                entries.append(f"<Contents><Key>{escape(key)}</Key>{facts}</Contents>")
        entries += [f"<CommonPrefixes><Prefix>{f}</Prefix></CommonPrefixes>" for f in folders]
        body = f"<KeyCount>{len(entries)}</KeyCount>{''.join(entries)}"
        return f"<ListBucketResult>{body}</ListBucketResult>".encode()


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True
    server: BucketServer

    def _serve(self) -> None:
        server, url = self.server, urllib.parse.urlsplit(self.path)
        bucket, _, key = urllib.parse.unquote(url.path[1:]).partition("/")
        length = int(self.headers.get("Content-Length", 0))
        if len(body := self.rfile.read(length)) < length:
            return
        time.sleep(server.delay)
        if status := server.intercept(self.command, key):
            return self._fail(status, "SlowDown" if status == 503 else "AccessDenied")
        if bucket != "bucket":
            return self._fail(404, "NoSuchBucket")
        if not key:
            query = dict(urllib.parse.parse_qsl(url.query))
            return self._send(
                200, server.listing(query.get("prefix", ""), query.get("delimiter", ""))
            )
        if self.command == "PUT":
            server.objects[key] = body, time.time()
            return self._send(200, b"")
        if self.command == "DELETE":
            server.objects.pop(key, None)
            return self._send(204, b"")
        if key not in server.objects:
            return self._fail(404, "NoSuchKey")
        data, when = server.objects[key]
        headers = {"Last-Modified": email.utils.formatdate(when, usegmt=True)}
        headers["ETag"] = hashlib.sha256(str(when).encode()).hexdigest()[:16]
        if span := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", "")):
            data = data[int(span[1]) : int(span[2] or len(data)) + 1]
        return self._send(206 if span else 200, data, headers)

    do_GET = do_HEAD = do_PUT = do_DELETE = _serve

    def _fail(self, status: int, code: str) -> None:
        self._send(status, f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode())

    def _send(self, status: int, body: bytes, headers: dict[str, str] | None = None) -> None:
        self.send_response(status)
        for name, value in ({"Content-Length": str(len(body))} | (headers or {})).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.server.bytes_sent += len(body)
            self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        pass
