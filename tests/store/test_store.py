import errno
import json
import os
import threading
import time
from unittest.mock import Mock

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlmf_hpc import ClusterError, InputError
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.store import lock, shard, upkeep
from mlmf_hpc.store.directory import Directory, slug
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.runs import Store
from tests.support.projects import wait_until

COLUMN = Column("level0", "../odd name", -1)


def new_store(root):
    (root / "shards").mkdir(parents=True)
    return Store(Directory(root))


def put(store, start, stop):
    index = np.arange(start, stop, dtype=float)
    rows = {
        "inputs": np.zeros((len(index), 0)),
        "outputs": index[:, None],
        "status": np.zeros(len(index), np.uint8),
        "core_seconds": np.ones(len(index)),
    }
    store.add(shard.write(store.directory, COLUMN, start, stop, store.new_stamp(), [rows]))


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 10)), min_size=1, max_size=8))
def test_overlapping_shards_count_each_run_once_before_and_after_compaction(tmp_path_factory, batches):
    store = new_store(tmp_path_factory.mktemp("store"))
    for start, size in batches:
        put(store, start, start + size)
    stored = {index for start, size in batches for index in range(start, start + size)}
    prefix = min(set(range(50)) - stored)
    for _ in range(2):
        for view in (store, Store(store.directory)):
            assert view.tally(COLUMN) == (len(stored), 0, len(stored))
            assert view.length(COLUMN) == prefix
            assert {index for gap in view.gaps(COLUMN, 35) for index in gap} == set(range(35)) - stored
            assert not prefix or view.read(COLUMN, 0, prefix, "outputs").ravel().tolist() == list(range(prefix))
        upkeep.compact(store, thoroughly=True)


@pytest.mark.parametrize("survivors", range(5))
def test_a_kill_at_any_step_of_compaction_loses_nothing(tmp_path, monkeypatch, survivors):
    store = new_store(tmp_path)
    for start in range(0, 40, 10):
        put(store, start, start + 10)
    steps = iter(range(survivors))

    def dying(function):
        def call(*arguments, **keys):
            if next(steps, None) is None:
                raise SystemExit
            return function(*arguments, **keys)

        return call

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", dying(os.replace))
        patch.setattr(os, "unlink", dying(os.unlink))
        with pytest.raises(SystemExit):
            upkeep.compact(store, thoroughly=True)
    after = Store(store.directory)
    assert after.tally(COLUMN).completed == 40
    assert after.read(COLUMN, 0, 40, "outputs").ravel().tolist() == list(range(40))


def test_a_reader_never_sees_runs_vanish_while_shards_are_merged(tmp_path):
    store = new_store(tmp_path)

    def write():
        for start in range(100):
            put(store, start, start + 1)
            upkeep.compact(store)

    writer = threading.Thread(target=write)
    writer.start()
    seen = [0]
    while writer.is_alive():
        seen.append(Store(store.directory).length(COLUMN))
    assert seen == sorted(seen)
    assert len(os.listdir(store.directory.shards)) < 2 * upkeep.MERGE_AT


def test_no_flipped_byte_changes_a_number_in_silence(tmp_path):
    store = new_store(tmp_path)
    put(store, 0, 20)
    [path] = store.directory.shards.iterdir()
    good, noticed = path.read_bytes(), 0
    for position in range(0, len(good), 23):
        path.write_bytes(good[:position] + bytes([good[position] ^ 0x10]) + good[position + 1 :])
        try:
            assert shard.describe(path) == store.shards[path.name]
            assert shard.read(path, 0, 20)["outputs"].ravel().tolist() == list(range(20))
        except shard.DamagedShard:
            noticed += 1
    assert noticed > 50


@given(st.text(min_size=1), st.text(min_size=1))
def test_different_names_give_different_safe_file_names(first, second):
    assert (slug(first).lower() == slug(second).lower()) == (first == second)
    assert slug(first).replace("_", "a").replace("-", "a").isalnum()


def test_a_torn_line_of_the_ledger_spoils_no_other(tmp_path):
    directory = Directory(tmp_path)
    Ledger(directory).append("start")
    with directory.ledger.open("a") as file:
        file.write('{"event": "pl')
    Ledger(directory).append("stop")
    assert [event["event"] for event in Ledger(directory).entries] == ["start", "stop"]


class TestLock:
    @pytest.fixture
    def directory(self, tmp_path, monkeypatch):
        monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.05)
        monkeypatch.setattr(lock, "SILENT_SECONDS", 1.0)
        return Directory(tmp_path)

    def test_a_second_driver_is_refused_until_the_first_lets_go(self, directory):
        with lock.Lock(directory), pytest.raises(InputError, match="in use by another driver"):
            lock.Lock(directory).__enter__()
        with lock.Lock(directory):
            assert lock.holder(directory).pid == os.getpid()

    def test_a_live_driver_on_another_host_is_respected(self, directory, monkeypatch):
        monkeypatch.setattr(lock.Holder, "is_here", False)
        with lock.Lock(directory), pytest.raises(InputError, match="in use"):
            lock.Lock(directory).__enter__()

    @pytest.mark.parametrize("skew", [360, -360, 7200])
    def test_a_live_driver_is_respected_by_a_host_whose_clock_differs(self, directory, monkeypatch, skew):
        monkeypatch.setattr(lock.Holder, "is_here", False)
        me = lock.Lock._me
        monkeypatch.setattr(lock.Lock, "_me", lambda self: me(self) | {"beat": time.time() - skew})
        with lock.Lock(directory):
            assert lock.holder(directory).pid == os.getpid()
            with pytest.raises(InputError, match="in use"):
                lock.Lock(directory).__enter__()

    def test_a_silent_driver_on_another_host_is_taken_over(self, directory):
        directory.lock.mkdir()
        (directory.lock / "4").write_text(json.dumps({"host": "elsewhere", "pid": 1, "beat": time.time()}))
        with lock.Lock(directory):
            assert os.listdir(directory.lock) == ["5"]

    def test_a_driver_that_was_taken_over_finds_out(self, directory):
        with lock.Lock(directory) as first:
            (directory.lock / "2").touch()
            wait_until(lambda: first._lost)
            with pytest.raises(ClusterError, match="took over"):
                first.check()


@pytest.mark.parametrize("locking", [None, True, False, "best-effort"])
def test_a_shard_that_the_user_has_open_is_not_damaged(tmp_path, locking):
    store = new_store(tmp_path)
    put(store, 0, 3)
    with h5py.File(next(store.directory.shards.iterdir()), locking=locking):
        view = Store(store.directory)
        assert not view.damaged
        assert view.read(COLUMN, 0, 3, "outputs").ravel().tolist() == [0, 1, 2]


def test_a_read_that_the_file_system_fails_sets_no_shard_aside(tmp_path, monkeypatch):
    class Failing(h5py.File):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            folder = os.open(tmp_path, os.O_RDONLY)
            os.dup2(folder, self.id.get_vfd_handle())
            os.close(folder)

    store = new_store(tmp_path)
    put(store, 0, 3)
    with monkeypatch.context() as patch:
        patch.setattr(h5py, "File", Failing)
        with pytest.raises(OSError, match=os.strerror(errno.EISDIR)):
            upkeep.verify(store, Ledger(store.directory))
    assert Store(store.directory).length(COLUMN) == 3


@pytest.mark.parametrize(
    "error", [MemoryError(), OSError("Can't synchronously read data (memory allocation failed for raw data chunk)")]
)
def test_a_lack_of_memory_sets_no_shard_aside(tmp_path, monkeypatch, error):
    store = new_store(tmp_path)
    put(store, 0, 3)
    with monkeypatch.context() as patch:
        patch.setattr(h5py.Dataset, "__getitem__", Mock(side_effect=error))
        with pytest.raises(OSError, match=os.strerror(errno.ENOMEM)):
            upkeep.verify(store, Ledger(store.directory))
    assert Store(store.directory).length(COLUMN) == 3
