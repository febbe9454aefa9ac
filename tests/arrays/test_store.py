"""Stored programs. A function that is compiled anew stands for a later process."""

import errno
import io
import os
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smoothax as sx
from smoothax._arrays import _folder, _keys, _notice, _store
from smoothax._arrays._compile import compiled
from smoothax._arrays._indexing import shifted

Y = np.arange(1.0, 6.0)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SMOOTHAX_CACHE_DIR", str(tmp_path / "programs"))
    return tmp_path / "programs"


@pytest.fixture
def compiles(folder, caplog):
    """Makes a first call, checks its value, and says whether it had to compile."""

    def first_call(y=Y, by=1):
        caplog.clear()
        with jax.log_compiles():
            found = compiled(shifted)(y, by)
        compilation = "Compiling jit(shifted)" in caplog.text
        np.testing.assert_array_equal(found, np.append(y[by:], np.zeros(by)))
        assert found.dtype == jnp.asarray(y).dtype
        return compilation

    return first_call


def test_a_later_call_loads_and_any_other_compiles(compiles, folder):
    assert compiles() and not compiles() and not compiles(2 * Y)
    assert compiles(by=2) and compiles(Y[1:]) and compiles(Y.astype(np.float32))
    with jax.enable_x64(False):
        assert compiles() and not compiles()
    with jax.default_matmul_precision("bfloat16"):
        assert compiles()
    assert not compiles()
    assert folder.stat().st_mode & 0o777 == 0o700


def test_another_back_end_has_its_own_program(compiles, backend):
    assert compiles() and not compiles()
    with sx._banded._backends.override("portable" if backend == "native" else "native"):
        assert compiles()


def test_another_installation_has_its_own_programs(compiles, folder, monkeypatch):
    def anew():
        _keys.installation.cache_clear()
        _store._context.clear_cache()

    assert compiles()
    with monkeypatch.context() as patch:
        patch.setattr(_keys, "_processor", lambda: ["another"])
        anew()
        assert compiles() and not compiles()
        patch.setattr(_keys, "_IMPORTED", 0)  # as if the package had been updated while in use
        anew()
        assert compiles() and compiles()
    anew()
    assert not compiles()


def flipped(contents, bit):
    return (int.from_bytes(contents) ^ 1 << bit).to_bytes(len(contents))


def test_a_damaged_file_is_replaced(compiles, folder):
    compiles()
    (file,) = folder.iterdir()
    whole = file.read_bytes()
    bits = np.random.default_rng(0).integers(0, 8 * len(whole), 5).tolist()
    for damaged in (b"", whole[:20], whole[:-1], whole + b"0", *(flipped(whole, k) for k in bits)):
        file.write_bytes(damaged)
        assert compiles() and not compiles()


def test_a_foreign_file_is_not_run(compiles, folder):
    compiles(by=2)
    (other,) = folder.iterdir()
    compiles()
    (file,) = set(folder.iterdir()) - {other}
    file.write_bytes(other.read_bytes())
    assert compiles()
    _folder.Folder(folder).write(file.stem, b"whole, but no program")
    assert compiles()
    for make in (os.mkfifo, os.mkdir):
        file.unlink()
        make(file)
        assert compiles()


def test_what_others_can_write_is_neither_loaded_nor_written(compiles, folder, monkeypatch):
    compiles()
    (file,) = folder.iterdir()
    file.chmod(0o666)
    assert compiles() and not compiles()
    folder.chmod(0o777)
    assert compiles() and compiles(by=2)
    folder.chmod(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: file.stat().st_uid + 1)
    assert compiles() and compiles(by=2)
    assert list(folder.iterdir()) == [file]


def failing(number):
    def fail(*args, **kwargs):
        raise OSError(number, os.strerror(number))

    return fail


def test_a_full_disk_leaves_nothing_behind(compiles, folder, monkeypatch):
    class Full(io.FileIO):
        write = failing(errno.ENOSPC)

    monkeypatch.setattr(os, "fdopen", Full)
    assert compiles() and compiles()
    assert not list(folder.iterdir())


@pytest.mark.parametrize("seen", [True, False])
def test_a_read_only_folder_is_only_read(compiles, folder, monkeypatch, seen):
    """Permissions do not bind root, so the calls that would write fail instead."""
    compiles()
    monkeypatch.setattr(os, "access", lambda *_: not seen)
    monkeypatch.setattr(os, "utime", failing(errno.EROFS))
    monkeypatch.setattr(_folder.tempfile, "mkstemp", failing(errno.EROFS))
    assert not compiles() and compiles(by=2) and compiles(by=2)


def test_a_folder_that_cannot_be_made(compiles, folder):
    folder.write_text("a file")
    assert compiles() and compiles()
    assert folder.read_text() == "a file"


def test_the_least_recently_used_go_first(tmp_path, monkeypatch):
    folder, contents = _folder.Folder(tmp_path), np.random.default_rng(0).bytes(1000)
    monkeypatch.setattr(_folder, "LIMIT", 3500)
    (tmp_path / "mine.txt").write_bytes(10 * contents)
    for age, key in enumerate("abc"):
        folder.write(key, contents)
        os.utime(tmp_path / f"{key}.smoothax", (age, age))
    assert folder.read("a") == contents
    folder.write("d", contents)
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["a", "c", "d", "mine"]


def test_nothing_is_stored_of_a_trace_or_of_the_users_code(folder):
    class Mine(sx.AR1):
        pass

    jax.jit(lambda y: compiled(shifted)(y, 1))(Y)
    jax.grad(lambda y: compiled(shifted)(y, 1).sum())(Y)
    compiled(lambda y: 2 * y)(Y)
    assert not folder.exists()
    _keys.described(jax.tree.structure(sx.AR1(0.5)))
    for mine in (jax.tree.structure(Mine(0.5)), failing, object()):
        with pytest.raises(_keys.Foreign):
            _keys.described((1, [mine]))


@pytest.mark.skipif(sys.platform != "linux", reason="others have no such variable")
def test_the_default_folder(compiles, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("SMOOTHAX_CACHE_DIR", "")
    assert compiles() and compiles()
    monkeypatch.delenv("SMOOTHAX_CACHE_DIR")
    for newest_tried, stores in (((0, 1), False), (jax.__version_info__, True)):
        monkeypatch.setattr(_store, "_NEWEST_TRIED", newest_tried)
        _store._context.clear_cache()
        assert compiles() and compiles() != stores
        assert (tmp_path / "smoothax").exists() == stores


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_terminal_is_told_of_a_long_wait(monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_notice, "_PATIENCE", 0)

    def slow(y):
        for _ in range(1000 if is_terminal else 10):
            time.sleep(0 if stream.getvalue() else 0.01)
        return compiled(shifted)(y, 1)

    function = compiled(slow)
    for _ in range(2):
        function(Y)
    assert stream.getvalue().count("compiling") == is_terminal
    assert stream.getvalue().endswith(" \r") == is_terminal
