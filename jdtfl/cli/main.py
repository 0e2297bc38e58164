"""The entry point: arguments, signals and exit codes."""

import argparse
import logging
import os
import signal
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import jax

from jdtfl.cli import benchmark, doctor, reproduce, solve, sweep, train
from jdtfl.cli.encoding import tolerate_any_text
from jdtfl.settings import InputError

_COMMANDS = {
    "sweep": sweep,
    "solve": solve,
    "train": train,
    "reproduce": reproduce,
    "benchmark": benchmark,
    "doctor": doctor,
}
_RESUME = "Finished work is saved: the same command carries on."
# The second is Ctrl-Break, on Windows.
_STOPPING = [getattr(signal, name) for name in ("SIGTERM", "SIGBREAK") if hasattr(signal, name)]


class _Terminated(KeyboardInterrupt):
    pass


def _terminate(*_: Any) -> NoReturn:
    raise _Terminated


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jdtfl", description="Digital-twin-assisted federated learning over a NOMA uplink."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        summary = (module.__doc__ or "").partition(": ")[2]
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
    return parser


def _leave(message: str, code: int) -> NoReturn:
    """Exit now. A normal exit would wait for running kernels, and for hosts that may be gone."""
    print(f"jdtfl: {message}", file=sys.stderr, flush=True)
    os._exit(code)


def main(arguments: Sequence[str] | None = None) -> int:
    tolerate_any_text()
    options = _parser().parse_args(arguments)
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("jdtfl: %(message)s"))
    logging.getLogger("jdtfl").handlers = [handler]
    logging.getLogger("jdtfl").propagate = False
    previous = {number: signal.signal(number, _terminate) for number in _STOPPING}
    try:
        return _COMMANDS[options.command].run(options)
    except InputError as error:
        if jax.distributed.is_initialized():
            _leave(f"error: {error}", 2)
        print(f"jdtfl: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as stop:
        _leave(f"stopped. {_RESUME}", 143 if isinstance(stop, _Terminated) else 130)
    except BrokenPipeError:
        os._exit(0)
    except OSError as error:
        _leave(f"error: {error}. {_RESUME}", 1)
    finally:
        for number, handling in previous.items():
            signal.signal(number, handling)
        logging.getLogger("jdtfl").handlers = []
        logging.getLogger("jdtfl").propagate = True
