"""How many cores the package keeps busy."""

import pytest

from qinco2_jax.host import parallel

V1 = "4:memory:/a/b\n2:cpuacct:/\n1:cpu,cpuacct:/a/b\n0::/\n"


def version_1(folder, quota):
    return {f"cpu/{folder}cpu.cfs_quota_us": quota, f"cpu/{folder}cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/\n", {"cpu.max": "250000 100000"}, 3),
        ("0::/\n", {"cpu.max": "10000 100000"}, 1),
        ("0::/\n", {"cpu.max": "max 100000"}, None),
        ("0::/\n", {"cpu.max": ""}, None),
        ("0::/a/b\n", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "400000 100000"}, 2),
        (V1, version_1("", "-1") | version_1("a/b/", "400000"), 4),
        (V1, version_1("", "200000"), 2),  # Docker names the host's group, and mounts it on top
        (V1, version_1("", "-1"), None),
        (None, {}, None),
    ],
)
def test_a_quota_is_read_from_either_version_of_control_groups(tmp_path, groups, files, expected):
    files = {f"sys/fs/cgroup/{name}": f"{text}\n" for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert parallel.cpu_quota(tmp_path) == expected


@pytest.mark.parametrize(
    ("asked", "quota", "expected"),
    [
        ("", None, 8),
        ("2", None, 2),
        (" 3,1", None, 3),
        ("64", None, 8),
        ("0", None, 8),
        ("many", 4, 4),
        ("6", 4, 4),
        ("2", 4, 2),
    ],
)
def test_the_lowest_limit_counts(monkeypatch, asked, quota, expected):
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    monkeypatch.setattr(parallel, "visible_cores", lambda: 8)
    monkeypatch.setattr(parallel, "cpu_quota", lambda: quota)
    assert parallel.num_cores() == expected
