"""Running one sweep on several hosts, with `jax.distributed`.

Process 0 is the leader: it owns the result folder and hands out units. The others compute them and
answer. The work needs no collectives, so hosts may differ in speed and in their devices, and a
restart may use any number of them.
"""

import functools
import itertools
import json
import os
import socket
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jdtfl.engine import connections
from jdtfl.engine import slurm as slurm_step
from jdtfl.engine.connections import Connection
from jdtfl.engine.execute import Worker
from jdtfl.engine.task import Task, TaskContext, WorkUnit
from jdtfl.settings import InputError
from jdtfl.system.threads import interruptible, run_streams

# A function of the leader's result folder and some units. It returns their task, or None unless
# this host knows them all, and that folder as this host reaches it.
TaskLookup = Callable[[Path, list[WorkUnit]], tuple[Task[Any] | None, Path]]

_HEARTBEAT_S = 30
# Every host makes the same calls in the same order, so this count agrees on all of them.
_exchanges = itertools.count()
_SHARE_OF_GPU, _USUAL_SHARE = "XLA_PYTHON_CLIENT_MEM_FRACTION", 0.75
_OTHER_MEMORY_OPTIONS = ("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_PREALLOCATE")
_LONGEST_ADDRESS = 512

# The leader has a connection to each other host, and each of those has one to the leader.
_connections: list[Connection] = []


def _connect(host: str, port: int, rank: int, size: int, bound_to: str) -> None:
    try:
        if rank:
            _connections.append(connections.connect((host, port)))
        else:
            _connections.extend(connections.accept(connections.listen((bound_to, port)), size - 1))
    except OSError as error:
        raise InputError(
            f"the hosts cannot connect at {host}:{port}, the port after the coordinator's: {error}"
        ) from None


def _sharing_this_host(rank: int) -> int:
    """Return how many processes see the same GPUs of the same host as this one does."""
    names = (*slurm_step.VISIBLE, "JAX_LOCAL_DEVICE_IDS")
    own = [socket.gethostname(), *map(os.environ.get, names)]
    if rank:
        _connections[0].send("place", own)
        return _connections[0].receive("place")
    places = [connection.receive("place") for connection in _connections]
    for connection, place in zip(_connections, places, strict=True):
        connection.send("place", [own, *places].count(place))
    return [own, *places].count(own)


def _share_gpu(processes: int) -> None:
    """Divide JAX's share of a GPU's memory among so many processes, unless the user has set it."""
    if processes > 1 and not os.environ.keys() & {_SHARE_OF_GPU, *_OTHER_MEMORY_OPTIONS}:
        os.environ[_SHARE_OF_GPU] = f"{_USUAL_SHARE / processes:.3f}"


def join(
    coordinator: str | None, processes: int | None, process_id: int | None, slurm: bool
) -> None:
    """Join the other hosts, as the command line's flags say. Nothing is ever detected unasked.

    Args:
        coordinator: The leader's HOST:PORT.
        processes: The number of processes.
        process_id: This process's number, from 0.
        slurm: Whether Slurm's variables give any of those that are None.
    """
    given = [value is not None for value in (coordinator, processes, process_id)]
    if not slurm and not any(given):
        return
    options: dict[str, Any] = {"cluster_detection_method": "slurm" if slurm else "deactivate"}
    if slurm:
        slurm_step.check_step(os.environ)
        options["local_device_ids"] = slurm_step.own_gpus(os.environ)
        _share_gpu(slurm_step.tasks_on_own_gpu(os.environ))
        coordinator = coordinator or slurm_step.coordinator(os.environ)
    elif not all(given):
        raise InputError("--coordinator, --processes and --process-id go together: give all three")
    size = int(os.environ["SLURM_NTASKS"]) if processes is None else processes
    rank = int(os.environ["SLURM_PROCID"]) if process_id is None else process_id
    if not 0 <= rank < size:
        raise InputError(f"--process-id must be from 0 to --processes − 1, not {rank} of {size}")
    host, _, port = str(coordinator).rpartition(":")
    if not (host and port.isdigit() and 0 < int(port) < 65535):
        raise InputError(f"--coordinator takes HOST:PORT, not {coordinator!r}")
    is_loopback = host in ("localhost", "[::1]") or host.startswith("127.")
    if is_loopback:
        options["coordinator_bind_address"] = coordinator
    # Without collectives, the CPU backend need not open sockets of its own.
    jax.config.update("jax_cpu_collectives_implementation", None)
    # SIGTERM should save and leave, not wait for the other hosts.
    if "jax_enable_preemption_service" in jax.config.values:
        jax.config.update("jax_enable_preemption_service", False)
    options["heartbeat_timeout_seconds"] = _HEARTBEAT_S

    def meet() -> None:
        jax.distributed.initialize(coordinator, size, rank, **options)
        if jax.distributed.is_initialized():
            name = host.strip("[]")
            _connect(name, int(port) + 1, rank, size, name if is_loopback else "")
            if not slurm:  # Slurm may show each task another GPU under the same number.
                _share_gpu(_sharing_this_host(rank))
        jax.process_count()  # This starts the devices.

    interruptible(meet)


def is_leader() -> bool:
    """Return whether this is process 0."""
    return jax.process_index() == 0


def _connect_by_broadcast() -> None:
    """Connect hosts that a user's program has joined, where only JAX knows the coordinator."""
    from jax.experimental.multihost_utils import broadcast_one_to_all

    server = connections.listen(("", 0)) if is_leader() else None
    own = json.dumps([socket.gethostname(), server and server.getsockname()[1]])
    text = broadcast_one_to_all(np.frombuffer(own.ljust(_LONGEST_ADDRESS).encode(), np.uint8))
    if server:
        _connections.extend(connections.accept(server, jax.process_count() - 1))
    else:
        _connections.append(connections.connect(tuple(json.loads(np.uint8(text).tobytes()))))


def _others() -> list[Connection]:
    if jax.process_count() > 1 and not _connections:
        interruptible(_connect_by_broadcast)
    return _connections


def leaders_value(own: str) -> str:
    """Return what the leader has passed to its matching call."""
    if not is_leader():
        return interruptible(lambda: _others()[0].receive("value"))
    for connection in _others():
        connection.send("value", own)
    return own


class _RemoteWorker:
    """One thread of another host, with the ordered messages between it and the leader."""

    def __init__(self, connection: Connection, exchange: int, slot: int) -> None:
        self.send = functools.partial(connection.send, f"{exchange}/{slot}")
        self.receive = functools.partial(connection.receive, f"{exchange}/{slot}")

    def __call__(self, units: list[WorkUnit], context: TaskContext) -> Any:
        self.send([context.folder.as_posix(), units])
        answer = self.receive()
        if "error" in answer:
            raise (InputError if answer["bad_input"] else RuntimeError)(answer["error"])
        return answer["results"]


class HostGroup:
    """The hosts of one job. The leader uses `workers` and `dismiss`, and the others `serve`."""

    def __init__(self, threads: int) -> None:
        exchange = next(_exchanges)
        self._remotes: list[_RemoteWorker] = []
        for connection in _others():
            if is_leader():
                threads = interruptible(functools.partial(connection.receive, "threads"))
            else:
                connection.send("threads", threads)
            self._remotes += [_RemoteWorker(connection, exchange, slot) for slot in range(threads)]

    @property
    def workers(self) -> list[Worker[Any]]:
        """A worker for each thread of each other host."""
        return list(self._remotes)

    def dismiss(self) -> None:
        """Tell the other hosts that the job is over."""
        for remote in self._remotes:
            remote.send(None)

    def serve(self, look_up: TaskLookup) -> None:
        """Compute the leader's units until it dismisses this host."""
        cancelled, where = threading.Event(), f"process {jax.process_index()}"

        def answer(leaders_folder: str, units: list[WorkUnit]) -> Any:
            task, folder = look_up(Path(leaders_folder), units)
            if task is None:
                problem = "has other settings, code or data: run the same command on every host"
                return {"error": f"{where} {problem}", "bad_input": True}
            try:
                return {"results": task.compute(units, TaskContext(folder, cancelled))}
            except Exception as error:
                return {"error": f"{where}: {error}", "bad_input": isinstance(error, InputError)}

        def answering(remote: _RemoteWorker) -> Iterator[None]:
            while not cancelled.is_set() and (message := remote.receive()):
                remote.send(answer(message[0], [WorkUnit(*unit) for unit in message[1]]))
                yield None

        run_streams([answering(remote) for remote in self._remotes], lambda _: None, cancelled)
