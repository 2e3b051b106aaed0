"""Processes in simulated time, on a file system that can be slow or away.

Each is real code in threads of its own. Only one thread runs at a time, until it sleeps or touches a file.
"""

import contextlib
import errno
import functools
import heapq
import io
import itertools
import os
import sys
import threading
import time
import types
from dataclasses import dataclass

import h5py

from mlmf_hpc.execution import this_job
from mlmf_hpc.store import lock

EPOCH = 1.8e9
START = 1000.0


class Over(BaseException):
    """The history has ended."""


@dataclass(eq=False)
class Process:
    host: str
    job: this_job.ThisJob | None = None
    skew: float = 0.0  # of its host's clock
    is_dead: bool = False
    frozen_until: float = 0.0
    interrupt: BaseException | None = None  # for its first thread
    first_task: "Task | None" = None


class Task:
    def __init__(self, world, process, function):
        self.process = process
        self.is_done = False
        self.gate = threading.Lock()
        self.gate.acquire()
        self.thread = threading.Thread(target=self._run, args=[world, function], daemon=True)

    def _run(self, world, function):
        self.gate.acquire()
        try:
            if not world.is_over:
                function()
        except BaseException as error:
            if not world.is_over:
                world.fail(error)
        self.is_done = True
        if not world.is_over:
            world.pass_on()


class World:
    def __init__(self, folder, random, grain=0.5):
        """No sleep is shorter than `grain`, which saves time."""
        self.folder = str(folder)
        self.random = random
        self.now = START
        self.grain = grain
        self.slow_share = 0.0  # of file operations
        self.away_until = 0.0
        self.away_error = errno.ESTALE
        self.is_over = False
        self.error = None
        self.current = None
        self._tasks = []
        self._due = []
        self._numbers = itertools.count()
        self._ended = threading.Event()

    @property
    def process(self):
        return self.current.process

    def spawn(self, function, process=None):
        task = Task(self, process or self.process, function)
        task.process.first_task = task.process.first_task or task
        self._tasks.append(task)
        self._wake(task, self.now)
        task.thread.start()
        return task

    def _wake(self, task, when):
        heapq.heappush(self._due, (when, next(self._numbers), task))

    def fail(self, error):
        self.error = self.error or error

    def pass_on(self):
        while self._due and not self.error and not self._tasks[0].is_done:
            when, _, task = heapq.heappop(self._due)
            self.now = max(self.now, when)
            if task.process.frozen_until > self.now and not task.process.is_dead:
                self._wake(task, min(task.process.frozen_until, self.now + 1))
            elif not task.process.is_dead:
                self.current = task
                task.gate.release()
                return
        self._ended.set()

    def sleep(self, seconds, exactly=False):
        if self.is_over:
            raise Over
        task = self.current
        self._wake(task, self.now + (seconds if exactly or not seconds else max(seconds, self.grain)))
        self.pass_on()
        task.gate.acquire()
        if self.is_over:
            raise Over
        process = task.process
        if process.interrupt and task is process.first_task:
            interrupt, process.interrupt = process.interrupt, None
            raise interrupt

    def wait_until(self, condition):
        while not condition():
            self.sleep(self.grain)

    def run(self, main, patch):
        """Until `main` returns. `patch` is pytest's."""
        self._install(patch)
        self.spawn(main, Process("user"))
        self.pass_on()
        self._ended.wait()
        self.is_over = True
        for task in self._tasks:
            if not task.is_done:
                task.gate.release()
            task.thread.join()
        self.current = None
        if self.error:
            raise self.error

    def _install(self, patch):
        clock = types.SimpleNamespace(
            monotonic=lambda: self.now, time=self.clock, time_ns=lambda: int(1e9 * self.clock()), sleep=self.sleep
        )
        threads = types.SimpleNamespace(
            Thread=functools.partial(_Thread, self),
            Event=functools.partial(_Event, self),
            Lock=functools.partial(_Lock, self),
        )
        for name, module in list(sys.modules.items()):
            if not name.startswith("mlmf_hpc."):
                continue
            for attribute, real, simulated in ("time", time, clock), ("threading", threading, threads):
                if getattr(module, attribute, None) is real:
                    patch.setattr(module, attribute, simulated)
            for kind in vars(module).values():
                for member in vars(kind).values() if isinstance(kind, type) else ():
                    # Python 3.11 has one lock for all instances, which a killed process would keep.
                    if isinstance(member, functools.cached_property) and hasattr(member, "lock"):
                        patch.setattr(member, "lock", contextlib.nullcontext())
        for function in "rename", "replace", "unlink", "listdir", "scandir", "stat", "mkdir":
            patch.setattr(os, function, self._on_shared_storage(getattr(os, function)))
        patch.setattr(io, "open", self._on_shared_storage(io.open))
        patch.setattr(h5py, "File", self._on_shared_storage(h5py.File))
        patch.setattr(os, "fsync", lambda descriptor: None)
        patch.setattr(lock.Holder, "is_here", False)
        patch.setattr(this_job.ThisJob, "find", lambda: self.process.job)
        patch.setattr(this_job, "host", lambda: self.process.host)

    def clock(self):
        return EPOCH + self.now + (self.process.skew if self.current else 0)

    def _on_shared_storage(self, function):
        def operation(path=".", *arguments, **keywords):
            is_shared = isinstance(path, str | os.PathLike) and os.fspath(path).startswith((self.folder, "/proc/"))
            if is_shared and self.current and self.process.host != "user":
                if self.is_over:
                    raise Over
                if self.random.random() < self.slow_share:
                    self.sleep(self.random.uniform(0, 1), exactly=True)
                if self.now < self.away_until:
                    raise OSError(self.away_error, os.strerror(self.away_error), os.fspath(path))
            return function(path, *arguments, **keywords)

        return operation


class _Thread:
    def __init__(self, world, target, **_):
        self._world = world
        self._target = target

    def start(self):
        self._task = self._world.spawn(self._target)

    def join(self):
        self._world.wait_until(lambda: self._task.is_done)


class _Event:
    def __init__(self, world):
        self._world = world
        self._is_set = False

    def set(self):
        self._is_set = True

    def wait(self, seconds):
        if not self._is_set:
            self._world.sleep(seconds)
        return self._is_set


class _Lock:
    def __init__(self, world):
        self._world = world
        self._is_held = False

    def __enter__(self):
        self._world.wait_until(lambda: not self._is_held)
        self._is_held = True

    def __exit__(self, *exception):
        self._is_held = False
