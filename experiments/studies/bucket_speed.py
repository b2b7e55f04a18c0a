"""Training's speed from a bucket, as a share of its speed from the local disk.

Example:
    python experiments/studies/bucket_speed.py --size=small --database=learn.npy

The bucket is a server on loopback that delays each request, and shares this machine's cores. The
speed is that of the updates and validations; start-up and the last checkpoint are timed apart.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import bucket_server
import report
import runner
from qinco2_jax.cli.command import Flags, define
from runner import Row, Study


def run(study: Study) -> None:
    file, samples = Path(study.values.database), study.size.samples or 10**6

    def race(delay_ms: float, rounds: int) -> list[Row]:
        server, rows = bucket_server.BucketServer(), []
        server.delay, server.objects[file.name] = delay_ms / 1e3, (file.read_bytes(), time.time())
        env = os.environ | bucket_server.client_settings(server.endpoint)
        for number, place in enumerate(["disk", "bucket"] * rounds):
            with tempfile.TemporaryDirectory() as folder:
                data, workdir = str(file), folder
                if place == "bucket":
                    data, workdir = f"s3://bucket/{file.name}", f"s3://bucket/{number}"
                command = [sys.executable, "-m", "qinco2_jax", "train", f"--train_data={data}"]
                command += [f"--workdir={workdir}", f"--max_samples={samples // 2}"]
                command += [f"--epoch_size={samples // 8}"]
                command += [f"--{name}={value}" for name, value in study.size.network.items()]
                start = time.perf_counter()
                subprocess.run(command, env=env, check=True)
                seconds = time.perf_counter() - start
                log = server.objects.get(f"{number}/metrics.jsonl")
                lines = (log[0] if log else Path(folder, "metrics.jsonl").read_bytes()).splitlines()
            first, last = json.loads(lines[1]), json.loads(lines[-1])  # the first epoch compiles
            speed = (last["samples"] - first["samples"]) / (last["seconds"] - first["seconds"])
            rows.append({"place": place, "samples_per_second": speed, "whole_seconds": seconds})
        server.shutdown()
        local = np.mean([row["samples_per_second"] for row in rows[::2]])
        return [row | {"per_cent_of_disk": 100 * row["samples_per_second"] / local} for row in rows]

    rows = study.measure(race, delay_ms=study.values.delay_ms, rounds=study.values.rounds)
    columns = ("place", "samples_per_second", "per_cent_of_disk", "whole_seconds")
    report.write_tables(study.path(".md"), report.table(rows, *columns))


def _define_flags(values: Flags) -> None:
    define(values, "delay_ms", float, 30.0, "What the server adds to each request.")
    define(values, "rounds", int, 2, "How often the two take turns.")


COMMAND = runner.command(__file__, __doc__, run, _define_flags)

if __name__ == "__main__":
    COMMAND.main()
