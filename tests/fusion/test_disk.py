"""Compiled kernels that are kept between processes."""

import math
import os
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

import gpupricer as gp
from gpupricer.backends import fused
from gpupricer.fusion import disk, jit, recipe

CALL = gp.Vanilla(type="call", strike=1, maturity=1)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(disk.VARIABLE, str(tmp_path / "kernels"))
    return tmp_path / "kernels"


@pytest.fixture
def afresh(folder, monkeypatch):
    """Prices as a new process would. It returns the price, and the kernels traced and compiled so far."""
    calls, market = Counter(), gp.BlackScholes(spot=1, vol=0.2, rate=0)
    for module, name in ((fused, "trace"), (jit, "object_code")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, real=real, name=name: calls.update([name]) or real(*given))

    def price(product=CALL, **settings):
        fused.compiled.cache_clear()
        result = gp.price(product, market, gp.MonteCarlo(paths=999, **settings))
        return result.price, calls["trace"], calls["object_code"]

    monkeypatch.setattr(recipe, "IMPORTED_AT", math.inf)
    monkeypatch.setattr(recipe, "_source_files", recipe._source_files.__wrapped__)
    return price


def test_a_later_process_traces_and_compiles_nothing_unless_the_version_differs(afresh, folder, monkeypatch):
    price, *_ = afresh()
    assert afresh() == (price, 1, 1)
    assert afresh(CALL.replace(type="put"))[1:] == (2, 2)
    monkeypatch.setattr(jit, "__version__", "later")
    assert afresh() == (price, 3, 3)
    assert os.name == "nt" or {path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())} == {0}


def test_a_kernel_is_traced_again_once_any_source_file_changes(afresh, tmp_path, monkeypatch):
    (source := tmp_path / "package" / "payoff.py").parent.mkdir()
    monkeypatch.setattr(recipe, "__file__", str(source.parent / "fusion" / "recipe.py"))
    source.write_text("1")
    assert [afresh()[1:] for _ in range(2)] == [(1, 1), (1, 1)]
    source.write_text("22")
    assert [afresh()[1:] for _ in range(2)] == [(2, 1), (2, 1)]
    # A process that was running when the file changed may hold either version of it.
    monkeypatch.setattr(recipe, "IMPORTED_AT", 0.0)
    assert [afresh()[1:] for _ in range(2)] == [(3, 1), (4, 1)]


def _basis(xp, spots):
    return [1.0, spots[0, :]]


def test_a_users_code_is_always_traced_again(afresh):
    put = CALL.replace(type="put", exercise="bermudan", exercise_times=2)
    price, traced, compiled = afresh(put, basis=_basis)
    assert afresh(put, basis=_basis) == (price, 2 * traced, compiled)


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-1], lambda data: data[:-1] + b"?"])
def test_a_damaged_file_is_made_again(folder, damage):
    disk.remembered(b"key", lambda: b"first")
    [path] = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert disk.remembered(b"key", lambda: b"second") == disk.remembered(b"key", pytest.fail) == b"second"


def test_with_no_modes_to_read_only_the_users_profile_is_trusted(folder, monkeypatch):
    monkeypatch.delattr(os, "geteuid", raising=False)
    for profile, second in [(folder.parent, b"first"), (folder.parent / "elsewhere", b"second")]:
        for variable in ("HOME", "USERPROFILE"):
            monkeypatch.setenv(variable, str(profile))
        assert [disk.remembered(b"key", code.encode) for code in ("first", "second")] == [b"first", second]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
def test_a_folder_that_others_can_write_to_is_not_trusted(folder, cli):
    disk.remembered(b"key", lambda: b"first")
    folder.chmod(0o777)
    assert disk.remembered(b"key", lambda: b"second") == b"second"
    assert "is not this user's alone" in cli("doctor")[1]


@pytest.mark.parametrize("place", ["", os.path.join(os.devnull, "kernels")])
def test_with_nowhere_to_write_code_is_just_made(monkeypatch, place):
    monkeypatch.setenv(disk.VARIABLE, place)
    assert [disk.remembered(b"key", code.encode) for code in "ab"] == [b"a", b"b"]


def test_the_least_recently_used_files_go_first(folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 2_500)
    for key in "ab":
        disk.remembered(key.encode(), lambda: bytes(1000))
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    for key in "ac":
        disk.remembered(key.encode(), lambda: bytes(1000))
    assert len(list(folder.iterdir())) == 2
    assert [len(disk.remembered(key.encode(), bytes)) for key in "acb"] == [1000, 1000, 0]


def test_writers_at_once_never_see_part_of_a_file(folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 300_000)
    codes = [bytes([number % 4]) * 100_000 for number in range(400)]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda code: disk.remembered(code[:1], lambda: code), codes)) == codes
