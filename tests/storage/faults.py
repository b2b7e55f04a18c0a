"""A disk and a bucket whose reads, listings and writes can be counted, and failed one at a time."""

import builtins
import collections
import errno
import io
import os
import re
import shutil
import tempfile
from pathlib import Path

from qinco2_jax.storage import buckets
from qinco2_jax.storage.remote import ranges
from tests import bucket_server


class Place:
    """An operation is a verb, a name, and how often that pair has occurred before in the run."""

    def __init__(self, folder, patch):
        self.folder, self.watching = folder, False
        (folder / "live" / "tmp").mkdir(parents=True)
        patch.setattr(tempfile, "tempdir", str(folder / "live" / "tmp"))

    def watch(self, failing=None):
        self.operations, self._counts = [], collections.Counter()
        self._failing, self.has_failed, self.watching = failing, False, True

    def fails(self, verb, name):
        """Notes an operation. Once one has failed, so do its repeats, or a retry would hide it."""
        if not self.watching:
            return False
        name = re.sub(r"(?<![0-9a-z])[0-9a-f]{8,}|(?<=tfevents).*", "#", name)  # random names
        operation = verb, name, self._counts[verb, name]
        self._counts[verb, name] += 1
        self.operations.append(operation)
        self.has_failed |= operation == self._failing
        return self.has_failed and operation[:2] == self._failing[:2]

    def remember(self):
        shutil.copytree(self.folder / "live", self.folder / "before")

    def restore(self):
        shutil.rmtree(self.folder / "live")
        shutil.copytree(self.folder / "before", self.folder / "live")


class Disk(Place):
    """Fails with EIO whatever Python asks of the system below `root`."""

    def __init__(self, folder, patch):
        super().__init__(folder, patch)
        self.root = str(folder / "live" / "root")
        os.mkdir(self.root)
        for verb in ("stat", "listdir", "scandir", "open", "mkdir", "replace", "unlink", "fsync"):
            patch.setattr(os, verb, self._guarded(verb, getattr(os, verb)))
        self._open = io.open
        for module in (io, builtins):
            patch.setattr(module, "open", self._guarded("open", self._open_guarded))

    def _name(self, target):
        """The name below `root` of a path or a descriptor, or else None."""
        if isinstance(target, int):
            link = f"/proc/self/fd/{target}"
            target = os.readlink(link) if os.path.lexists(link) else ""
        name = os.fsdecode(target)
        return name[len(self.root) :] if name.startswith(self.root) else None

    def _check(self, verb, target):
        if (name := self._name(target)) is not None and self.fails(verb, name):
            path = () if isinstance(target, int) else (os.fspath(target),)
            raise OSError(errno.EIO, os.strerror(errno.EIO), *path)

    def _guarded(self, verb, function):
        def call(target=".", *arguments, **options):
            self._check(verb, target)
            return function(target, *arguments, **options)

        return call

    def _open_guarded(self, path, mode="r", *arguments, **options):
        if "b" not in mode or self._name(path) is None:
            return self._open(path, mode, *arguments, **options)
        check = self._check

        class File(io.FileIO):
            def readinto(self, buffer):
                check("read", self.fileno())
                return super().readinto(buffer)

            def readall(self):
                check("read", self.fileno())
                return super().readall()

            def write(self, data):
                check("write", self.fileno())
                return super().write(data)

        kind = io.BufferedReader if "r" in mode else io.BufferedWriter
        return (io.BufferedRandom if "+" in mode else kind)(File(os.fspath(path), mode))

    def put(self, file, name):
        Path(self.root, name).parent.mkdir(exist_ok=True, parents=True)
        shutil.copy(file, Path(self.root, name))


class Bucket(Place):
    """Fails a request with a server's error, a refusal, or a reply that is cut short."""

    root = "s3://bucket"

    def __init__(self, folder, patch, server, rng):
        super().__init__(folder, patch)
        self._server, self._rng = server, rng
        server.intercept = lambda *request: self._status if self.fails(*request) else None

    def watch(self, failing=None):
        super().watch(failing)
        ranges._head.cache_clear()  # as in a new process
        cuts = [bucket_server.CUT_SHORT] if failing and failing[0] in ("GET", "LIST") else []
        self._status = self._rng.choice([403, 500, *cuts])

    def remember(self):
        super().remember()
        self._before = dict(self._server.objects)

    def restore(self):
        super().restore()
        self._server.objects = dict(self._before)

    def put(self, file, name):
        buckets.upload(file, buckets.locate(f"{self.root}/{name}"))
