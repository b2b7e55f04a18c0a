"""How the processes of one job join and agree."""

import socket
import types

import jax
import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax import hardware
from qinco2_jax.cli import doctor, runtime
from qinco2_jax.training import hosts, trainer
from tests import support


@pytest.mark.parametrize(
    ("given", "resolved", "expected"),
    [
        ("127.0.0.1:7", [], "127.0.0.1:7"),
        ("[::1]:7", [], "[::1]:7"),
        ("node1:7", ["127.0.1.1", "192.0.2.1"], "192.0.2.1:7"),
        ("node1:7", ["127.0.1.1", "::1"], qj.InputError),
        ("gateway:7", ["192.0.2.2"], None),
        ("gateway:7", ["127.0.1.1", "192.0.2.2"], None),
    ],
)
def test_the_coordinator_listens_only_where_the_others_look(monkeypatch, given, resolved, expected):
    class Socket(socket.socket):
        def bind(self, address):
            if address[0] == "192.0.2.2":
                raise OSError("Cannot assign requested address")

    asked, answers = {}, [(socket.AF_INET, 0, 0, "", (each, 0)) for each in resolved]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: answers)
    monkeypatch.setattr(socket, "socket", Socket)
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **given: asked.update(given))
    for flags in (["--num_processes=2", "--process_id=0"], ["--detect_cluster"]):
        values = doctor.COMMAND.parse([f"--coordinator_address={given}", *flags])
        if expected is qj.InputError:
            with pytest.raises(expected, match="node1 stands only for the loopback"):
                runtime.join_cluster(values)
            assert not asked
        else:
            runtime.join_cluster(values)
            assert asked.pop("coordinator_bind_address") == expected


def test_unequal_numbers_of_devices_are_refused(monkeypatch):
    devices = [types.SimpleNamespace(process_index=number) for number in (0, 0, 1)]
    monkeypatch.setattr(jax, "devices", lambda: devices)
    with pytest.raises(qj.InputError, match="from 1 to 2 devices"):
        qj.train(support.clustered(100), support.tiny_config())


def test_all_hosts_write_their_programs_for_the_least_chip(monkeypatch):
    def with_another(own):
        return np.stack([own, [0, own[1] - 500]])

    monkeypatch.setattr(jax, "process_count", lambda: 2)
    monkeypatch.setattr(hosts.multihost_utils, "process_allgather", with_another)
    with hardware.targeting(hardware.Chip("gpu", True, 80_000 * 2**20)):
        assert hosts.common_chip() == hardware.Chip("gpu", False, 79_500 * 2**20)


def test_training_follows_the_common_chip(monkeypatch):
    least = hardware.Chip("gpu", False, 2**30)
    finished = types.SimpleNamespace(finish=lambda *_: (hardware.chip(), 0.0))
    monkeypatch.setattr(hosts, "common_chip", lambda: least)
    monkeypatch.setattr(trainer, "Trainer", lambda *_: finished)
    assert qj.train(support.clustered(100), support.tiny_config()) == least
