"""The store of kernels never gives stale or damaged code, and processes share the compiling."""

import os
import runpy
import sys
from types import ModuleType
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core import event

from trn_nav.compiled import kernel, sharing, store
from trn_nav.compiled.fingerprint import fingerprint
from trn_nav.tally import Tally

CALLER = """
import made_up_callee
from trn_nav.compiled import kernel

@kernel
def caller(x):
    return made_up_callee.callee(x) + made_up_callee.OFFSET
"""
CALLEE = """
from trn_nav.compiled import kernel
GAINS, OFFSET = (1, {gain}), {offset}

@kernel
def callee(x):
    return GAINS[1] {operator} x
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_folders", lambda: [tmp_path])
    monkeypatch.setattr(store, "writable_folder", lambda: tmp_path)
    return tmp_path


def call(folder, monkeypatch, gain=2, offset=0, operator="*"):
    """From new modules, as another process would: the result, and whether that took compiling."""
    callee = ModuleType("made_up_callee")
    monkeypatch.setitem(sys.modules, callee.__name__, callee)
    exec(CALLEE.format(gain=gain, offset=offset, operator=operator), vars(callee))
    (folder / "caller.py").write_text(CALLER)
    caller = runpy.run_path(str(folder / "caller.py"), run_name=__name__)["caller"]
    with event.install_recorder("numba:compile") as compiled:
        return caller(10), bool(compiled.buffer)


def test_an_edit_in_another_file_is_never_missed(folder, monkeypatch):
    assert call(folder, monkeypatch) == (20, True)
    assert call(folder, monkeypatch) == (20, False)
    assert call(folder, monkeypatch, gain=3) == (30, True)
    assert call(folder, monkeypatch, offset=1) == (21, True)
    assert call(folder, monkeypatch, operator="+") == (12, True)
    assert call(folder, monkeypatch) == (20, False)


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[::-1]])
def test_a_damaged_file_is_compiled_again(folder, monkeypatch, damage):
    call(folder, monkeypatch)
    (path,) = store.files()
    path.write_bytes(damage(path.read_bytes()))
    assert call(folder, monkeypatch) == (20, True)


def test_a_kernel_runs_where_nothing_can_be_written(folder, monkeypatch):
    monkeypatch.setattr(store, "writable_folder", lambda: None)
    assert call(folder, monkeypatch) == call(folder, monkeypatch) == (20, True)


def test_the_order_of_a_named_tuples_fields_is_a_part_of_a_signature():
    kinds = [NamedTuple("Pair", [(name, float) for name in names]) for names in ("ab", "ba", "ab")]
    first, other, same = (fingerprint(numba.typeof(kind(1.0, 2.0))) for kind in kinds)
    assert first == same != other


def test_a_kernel_raises_and_may_call_a_function_of_plain_numba():
    doubled = numba.njit(lambda x: 2 * x)

    @kernel
    def checked(x):
        if x < 0:
            raise ValueError("negative")
        return np.full(2, doubled(x))

    assert checked(2).tolist() == [4, 4] and doubled(2) == 4
    with pytest.raises(ValueError, match="negative"):
        checked(-1)


def test_compiling_is_not_in_a_stages_time():
    tally, whole = Tally(), []
    with event.install_timer("numba:compile", whole.append):
        tally.timed("stage", kernel(lambda: 1))
    assert tally.seconds["stage"] < whole[0]


def test_a_job_whose_kernel_another_process_has_claimed_is_left_for_later():
    first, done = kernel(lambda: 1), []
    claim = store.claim(store.Key(f"{__name__}.<lambda>", "", ""))
    claim.__enter__()
    sharing.run_jobs([lambda: done.append(first()), lambda: done.append(claim.__exit__(None, None, None))])
    assert done == [False, 1]


def test_a_job_is_due_again_once_a_file_of_kernels_has_changed(folder, monkeypatch):
    (source := folder / "kernels.py").touch()
    monkeypatch.setattr(sharing, "SOURCES", {str(source)})
    assert not sharing.is_done("job")
    sharing.note_done("job")
    assert sharing.is_done("job")
    os.utime(source, ns=(0, 0))
    assert not sharing.is_done("job")
