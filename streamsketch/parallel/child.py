"""One worker process, as its parent sees it: starting it, talking to it, and ending it.

A worker is a new interpreter. A fork would inherit locks that the threads of libraries such as
Polars hold, and hang. `multiprocessing`'s other start methods run the caller's script again.
"""

import contextlib
import multiprocessing
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from typing import Any

from streamsketch.parallel.inheriting import QUESTION, variables_of

# It must take the parent's path before it can import this package. Collecting garbage among all
# that the imports make, then and at the exit, would only delay the job.
_PROGRAM = """
import gc, pickle, sys
gc.disable()
sys.path[:], sys.argv[:], handle, modules = pickle.load(sys.stdin.buffer)
from streamsketch.parallel.worker import serve
gc.freeze()
gc.enable()
serve(handle, modules)
gc.freeze()
"""
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_LAST_REPLY_SECONDS = 5  # that a dead worker's pipe is given to come to its end


class Child:
    """Puts ``(self, reply)`` in `reports` for each request, and ``(self, None)`` when it ends.

    Its numerical libraries get `threads` threads each. It inherits the variables of `modules`.
    """

    def __init__(self, threads: int, reports: queue.SimpleQueue[Any], modules: list[str]) -> None:
        self._reports = reports
        self._requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._pipe, theirs = multiprocessing.Pipe()
        with theirs:
            self._process = _start(theirs.fileno(), threads, modules)
        self._talker = threading.Thread(target=self._talk, daemon=True)
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._talker.start()
        self._watcher.start()

    def send(self, request: bytes) -> None:
        self._requests.put(request)

    def dismiss(self) -> None:
        self._requests.put(b"")

    def is_alive(self) -> bool:
        return self._process.returncode is None

    def kill(self) -> None:
        self._process.kill()

    def join(self, seconds: float | None = None) -> None:
        self._watcher.join(seconds)

    def ending(self) -> str:
        code = self._process.returncode
        return f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"

    def _talk(self) -> None:
        """In a thread, so that a worker that is still starting holds up no other."""
        with self._pipe, contextlib.suppress(EOFError, OSError):  # `_watch` reports a death
            while request := self._requests.get():
                self._pipe.send_bytes(request)
                del request
                while (reply := self._pipe.recv_bytes()).startswith(QUESTION):
                    self._pipe.send(variables_of(reply.removeprefix(QUESTION).decode()))
                self._reports.put((self, reply))
                del reply
            self._pipe.send_bytes(b"")

    def _watch(self) -> None:
        self._process.wait()
        if sys.platform != "win32":  # end the processes that it started, which may hold its pipe
            with contextlib.suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self.dismiss()
        self._talker.join(_LAST_REPLY_SECONDS)
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        self._reports.put((self, None))


def _start(handle: int, threads: int, modules: list[str]) -> Any:
    """Start a worker on the pipe `handle`, in a process group of its own, which Ctrl-C misses.

    Its standard input stays open for as long as this process lives.
    """
    options: dict[str, Any]
    if sys.platform == "win32":
        os.set_handle_inheritable(handle, True)
        options = {
            "startupinfo": subprocess.STARTUPINFO(lpAttributeList={"handle_list": [handle]}),
            "creationflags": subprocess.CREATE_NEW_PROCESS_GROUP,
        }
    else:
        options = {"pass_fds": [handle], "start_new_session": True}
    # There is no public way to ask for the flags of this interpreter; `multiprocessing` uses this.
    flags = subprocess._args_from_interpreter_flags()  # type: ignore[attr-defined]  # noqa: SLF001
    process: Any = subprocess.Popen(
        [sys.executable, *flags, "-P", "-c", _PROGRAM],
        stdin=subprocess.PIPE,
        env=os.environ | dict.fromkeys(_THREAD_LIMITS, str(threads)),
        **options,
    )
    with contextlib.suppress(OSError):  # it has died already, and is reported like any other
        process.stdin.write(pickle.dumps((sys.path, sys.argv, handle, modules)))
        process.stdin.flush()
    return process
