"""The entry point: arguments, signals and exit codes."""

import argparse
import atexit
import contextlib
import gc
import importlib
import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import jax

from jdtfl.cli.printing import tolerate_any_text
from jdtfl.settings import InputError

_COMMANDS = ("sweep", "solve", "train", "plot", "export", "reproduce", "benchmark", "doctor")
_RESUME = "Finished work is saved: the same command carries on."
# The second is Ctrl-Break, on Windows.
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGBREAK") if hasattr(signal, name)]
_GRACE_S = 10  # A stopped run has this long to save its checkpoint.


class _Terminated(KeyboardInterrupt):
    pass


def _terminate(*_: Any) -> NoReturn:
    raise _Terminated


@contextlib.contextmanager
def _ending_on_signals() -> Iterator[None]:
    """Turn a request to stop into an exception, and exit anyway if that takes too long.

    Python raises it only between calls into compiled code, and such a call may never return.
    """
    receiver, sender = socket.socketpair()
    sender.setblocking(False)

    def watch() -> None:
        with receiver:
            while received := receiver.recv(1):
                if received[0] in (signal.SIGINT, *_STOP_SIGNALS) and not over.wait(_GRACE_S):
                    _exit_now(f"stopped. {_RESUME}", 130 if received[0] == signal.SIGINT else 143)

    over = threading.Event()
    threading.Thread(target=watch, daemon=True).start()
    handlers = {number: signal.signal(number, _terminate) for number in _STOP_SIGNALS}
    descriptor = signal.set_wakeup_fd(sender.fileno())
    try:
        yield
    finally:
        over.set()
        signal.set_wakeup_fd(descriptor)
        sender.close()
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _parser(named: str | None = None) -> argparse.ArgumentParser:
    """Build the parser. If a command is `named`, the other commands are not imported."""
    parser = argparse.ArgumentParser(
        prog="jdtfl", description="Digital-twin-assisted federated learning over a NOMA uplink."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    for name in _COMMANDS:
        if named in _COMMANDS and name != named:
            commands.add_parser(name)
            continue
        module = importlib.import_module(f"jdtfl.cli.{name}")
        summary = (module.__doc__ or "").partition(": ")[2]
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _exit_now(message: str, code: int) -> NoReturn:
    """Exit now. A normal exit would wait for running kernels, and for hosts that may be gone."""
    print(f"jdtfl: {message}", file=sys.stderr, flush=True)
    os._exit(code)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code. Bad input gives a message and the code 2."""
    tolerate_any_text()
    arguments = sys.argv[1:] if arguments is None else arguments
    options = _parser(*arguments[:1]).parse_args(arguments)
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("jdtfl: %(message)s"))
    logging.getLogger("jdtfl").handlers = [handler]
    logging.getLogger("jdtfl").propagate = False
    thresholds = gc.get_threshold()
    # Tracing and drawing make objects by the million, and each full collection walks all of JAX's.
    gc.set_threshold(50_000, 20, 100)
    atexit.register(gc.freeze)  # The collections at exit would walk them too.
    try:
        with _ending_on_signals():
            return options.run(options)
    except InputError as error:
        if jax.distributed.is_initialized():
            _exit_now(f"error: {error}", 2)
        print(f"jdtfl: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as stop:
        _exit_now(f"stopped. {_RESUME}", 143 if isinstance(stop, _Terminated) else 130)
    except BrokenPipeError:
        os._exit(0)
    except OSError as error:
        _exit_now(f"error: {error}. {_RESUME}", 1)
    finally:
        gc.set_threshold(*thresholds)
        logging.getLogger("jdtfl").handlers = []
        logging.getLogger("jdtfl").propagate = True
