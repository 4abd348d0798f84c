"""Compiled kernels that are kept between processes."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

import gpupricer as gp
from gpupricer.backends import fused
from gpupricer.fusion import disk, jit


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(disk.VARIABLE, str(tmp_path / "kernels"))
    return tmp_path / "kernels"


def test_a_later_process_compiles_nothing_unless_the_version_differs(folder, monkeypatch):
    compiled, object_code = [], jit.object_code
    monkeypatch.setattr(jit, "object_code", lambda *given: compiled.append(None) or object_code(*given))

    def afresh():
        fused.compiled.cache_clear()
        jit._load.cache_clear()
        call, market = gp.Vanilla(type="call", strike=1, maturity=1), gp.BlackScholes(spot=1, vol=0.2, rate=0)
        return gp.price(call, market, gp.MonteCarlo(paths=999)).price, len(compiled)

    price, count = afresh()
    assert afresh() == (price, count) == (price, 1)
    monkeypatch.setattr(jit, "__version__", "later")
    assert afresh() == (price, 2)
    assert os.name == "nt" or [path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())] == [0] * 3


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-1], lambda data: data[:-1] + b"?"])
def test_a_damaged_file_is_made_again(folder, damage):
    disk.remembered("key", lambda: b"first")
    [path] = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert disk.remembered("key", lambda: b"second") == disk.remembered("key", pytest.fail) == b"second"


def test_with_no_modes_to_read_only_the_users_profile_is_trusted(folder, monkeypatch):
    monkeypatch.delattr(os, "geteuid", raising=False)
    for profile, second in [(folder.parent, b"first"), (folder.parent / "elsewhere", b"second")]:
        for variable in ("HOME", "USERPROFILE"):
            monkeypatch.setenv(variable, str(profile))
        assert [disk.remembered("key", code.encode) for code in ("first", "second")] == [b"first", second]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
def test_a_folder_that_others_can_write_to_is_not_trusted(folder, cli):
    disk.remembered("key", lambda: b"first")
    folder.chmod(0o777)
    assert disk.remembered("key", lambda: b"second") == b"second"
    assert "is not this user's alone" in cli("doctor")[1]


@pytest.mark.parametrize("place", ["", os.path.join(os.devnull, "kernels")])
def test_with_nowhere_to_write_code_is_just_made(monkeypatch, place):
    monkeypatch.setenv(disk.VARIABLE, place)
    assert [disk.remembered("key", code.encode) for code in "ab"] == [b"a", b"b"]


def test_the_least_recently_used_files_go_first(folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 2_500)
    for key in "ab":
        disk.remembered(key, lambda: bytes(1000))
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    for key in "ac":
        disk.remembered(key, lambda: bytes(1000))
    assert len(list(folder.iterdir())) == 2
    assert [len(disk.remembered(key, bytes)) for key in "acb"] == [1000, 1000, 0]


def test_writers_at_once_never_see_part_of_a_file(folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 300_000)
    codes = [bytes([number % 4]) * 100_000 for number in range(400)]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda code: disk.remembered(str(code[0]), lambda: code), codes)) == codes
