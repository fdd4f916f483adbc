"""A container's limits on memory and cores are read from its cgroups."""

from types import SimpleNamespace

import psutil
import pytest

from msseg import limits
from msseg.runtime.threads import allowed_cores


def test_available_memory_takes_the_tightest_bound(tmp_path, monkeypatch):
    files = {
        "proc/self/cgroup": "0::/jobs/one\n",
        "groups/jobs/one/memory.max": "max\n",
        "groups/jobs/memory.max": "5000\n",
        "groups/jobs/memory.current": "3000\n",
        "groups/jobs/memory.stat": "anon 2500\nactive_file 100\ninactive_file 400\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=8000))
    assert limits.available_memory() == 8000
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path / "groups")
    assert limits.available_memory() == 2500


@pytest.mark.parametrize(
    ("groups", "files", "quotas"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "250000 100000"}, [3]),
        ("0::/", {"cpu.max": "50000 100000"}, [1]),
        (
            "4:cpu,cpuacct:/a",
            {"cpu/a/cpu.cfs_quota_us": "200", "cpu/a/cpu.cfs_period_us": "100"},
            [2],
        ),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, []),
    ],
)
def test_a_quota_on_any_ancestor_limits_the_cores(groups, files, quotas, tmp_path, monkeypatch):
    for name, text in (files | {"self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(limits, "_PROC", tmp_path)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    assert list(limits.core_quotas()) == quotas
    assert allowed_cores() <= min(quotas, default=9999)
