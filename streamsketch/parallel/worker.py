"""What a worker process does: it runs the calls that come down its pipe, while its parent lives."""

import contextlib
import os
import pickle
import signal
import sys
import threading
from multiprocessing import connection
from typing import Any

import cloudpickle

from streamsketch.parallel import relay
from streamsketch.parallel.inheriting import QUESTION, Heir


def serve(handle: int, modules: list[str]) -> None:
    """Answer each pickled call with a pickled ``(result, error)``, until an empty message."""
    if sys.platform == "win32":
        pipe = connection.PipeConnection(handle)
    else:
        os.set_inheritable(handle, False)
        pipe = connection.Connection(handle)
    lifeline = os.dup(0)
    with open(os.devnull) as nothing:  # a call that reads its input must not wait on the lifeline
        os.dup2(nothing.fileno(), 0)
    threading.Thread(target=_exit_with_parent, args=[lifeline], daemon=True).start()
    relay.dumps = cloudpickle.dumps
    turn, worker = threading.Lock(), os.getpid()  # the parent listens only while a call runs

    def ask(module: str) -> Any:
        if os.getpid() != worker:  # a fork that a call has made must keep off the pipe
            return {}
        with turn:
            pipe.send_bytes(QUESTION + module.encode())
            return pipe.recv()

    sys.meta_path.insert(0, Heir(modules, ask))
    with contextlib.suppress(EOFError, OSError):
        request = pipe.recv_bytes()
        while request:
            reply = _answer(request)
            with turn:
                pipe.send_bytes(reply)
                del reply
                request = pipe.recv_bytes()
        return
    _exit_at_once()  # the parent is gone


def _answer(request: bytes) -> Any:
    try:
        return cloudpickle.dumps((pickle.loads(request)(), None))
    except (Exception, SystemExit) as error:
        return cloudpickle.dumps((None, relay.portable(error)))
    finally:
        with contextlib.suppress(AttributeError, OSError, ValueError):  # there is no open output
            sys.stdout.flush()


def _exit_with_parent(lifeline: int) -> None:
    os.read(lifeline, 1)  # nothing more is written, so this returns when the parent is gone
    _exit_at_once()


def _exit_at_once() -> None:
    if sys.platform != "win32":  # with the processes that its calls started
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(1)
