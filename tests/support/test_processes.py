import os

import pytest

from islands.support import processes


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/\n", {"cpu.max": "150000 100000\n"}, 2),
        ("0::/\n", {"cpu.max": "max 100000\n"}, 64),
        ("0::/pod/box\n", {"pod/cpu.max": "400000 100000\n", "pod/box/cpu.max": "max 100000\n"}, 4),
        ("0::/seen/from/the/host\n", {"cpu.max": "20000 100000\n"}, 1),
        ("3:cpu,cpuacct:/\n", {"cpu,cpuacct/cpu.cfs_quota_us": "300\n", "cpu,cpuacct/cpu.cfs_period_us": "100\n"}, 3),
        ("1:cpu:/\n", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
        (None, {}, 64),
    ],
)
def test_usable_cores_keep_to_a_containers_quota(tmp_path, monkeypatch, groups, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()} | {"proc/self/cgroup": groups}
    for name, text in texts.items():
        if text is not None:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
    assert processes.usable_cores(tmp_path) == cores


@pytest.mark.parametrize(
    ("code", "words", "was_chosen"),
    [(3, "exited with status 3", True), (0xC0000005, "an access violation", False), (0xC0000094, "0xC0000094", False)],
)
def test_a_crash_on_windows_is_told_from_an_exit(code, words, was_chosen):
    assert words in processes.describe_exit(code)
    assert processes.chose_to_exit(code) == was_chosen and not processes.was_killed(code)
