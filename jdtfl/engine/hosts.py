"""Several hosts on `jax.distributed`.

Process 0 owns the result folder and hands out units; the others compute them and answer. The
messages pass through the coordinator's key-value store. There are no collectives, so hosts may
differ in speed and in their devices, and a restart may use any number of them.
"""

import itertools
import json
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from jdtfl.engine import slurm as slurm_step
from jdtfl.engine.execute import Worker
from jdtfl.engine.task import Site, Task, Unit
from jdtfl.settings import InputError
from jdtfl.threads import collect, interruptible

# From the leader's result folder and some units: their task, if this host knows them all, and
# that folder as this host reaches it.
JobOf = Callable[[Path, list[Unit]], tuple[Task[Any] | None, Path]]

_POLL_MS = 60_000
_HEARTBEAT_S = 30
# Every host makes the same calls in the same order, so these name the same on all of them.
_exchanges, _values = itertools.count(), itertools.count()


def join(
    coordinator: str | None, processes: int | None, process_id: int | None, slurm: bool
) -> None:
    """Join the other hosts. Nothing is ever detected unasked."""
    given = [value is not None for value in (coordinator, processes, process_id)]
    if not slurm and not any(given):
        return
    options: dict[str, Any] = {"cluster_detection_method": "slurm" if slurm else "deactivate"}
    if slurm:
        slurm_step.check_step(os.environ)
        options["local_device_ids"] = slurm_step.own_gpus(os.environ)
    if not slurm and not all(given):
        raise InputError("--coordinator, --processes and --process-id go together: give all three")
    if processes is not None and not 0 <= (process_id or 0) < processes:
        raise InputError(
            f"--process-id must be from 0 to --processes − 1, not {process_id} of {processes}"
        )
    if coordinator is not None:
        host, _, port = coordinator.rpartition(":")
        if not (host and port.isdigit() and 0 < int(port) < 65536):
            raise InputError(f"--coordinator takes HOST:PORT, not {coordinator!r}")
        if host in ("localhost", "[::1]") or host.startswith("127."):
            options["coordinator_bind_address"] = coordinator
    # Without collectives, the CPU backend need not open sockets of its own.
    jax.config.update("jax_cpu_collectives_implementation", None)
    # SIGTERM should save and leave, not wait for the other hosts.
    if "jax_enable_preemption_service" in jax.config.values:
        jax.config.update("jax_enable_preemption_service", False)
    options["heartbeat_timeout_seconds"] = _HEARTBEAT_S
    # Both wait for the other hosts.
    interruptible(lambda: jax.distributed.initialize(coordinator, processes, process_id, **options))
    interruptible(jax.process_count)


def is_leader() -> bool:
    return jax.process_index() == 0


def _client() -> Any:
    # JAX has no public name for its key-value store.
    from jax._src.distributed import global_state

    return global_state.client


def _waited_for(key: str) -> str:
    while True:
        try:
            return _client().blocking_key_value_get(key, _POLL_MS)
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise


def leaders_value(own: str) -> str:
    """Return what the leader has passed to its matching call."""
    if jax.process_count() == 1:
        return own
    key = f"jdtfl/value/{next(_values)}"
    if is_leader():
        _client().key_value_set(key, own)
    return interruptible(lambda: _waited_for(key))


class _Channel:
    """Ordered messages between the leader and one thread of another host."""

    def __init__(self, exchange: int, process: int, slot: int) -> None:
        self._prefix = f"jdtfl/{exchange}/{process}/{slot}"
        self._sent, self._received = itertools.count(), itertools.count()
        self._out, self._in = ("ask", "answer") if is_leader() else ("answer", "ask")

    def send(self, message: Any) -> None:
        _client().key_value_set(
            f"{self._prefix}/{self._out}/{next(self._sent)}", json.dumps(message)
        )

    def receive(self) -> Any:
        key = f"{self._prefix}/{self._in}/{next(self._received)}"
        message = _waited_for(key)
        _client().key_value_delete(key)
        return json.loads(message)

    def __call__(self, units: list[Unit], site: Site) -> Any:
        self.send([site.folder.as_posix(), units])
        answer = self.receive()
        if "error" in answer:
            raise (InputError if answer["bad_input"] else RuntimeError)(answer["error"])
        return answer["results"]


class Team:
    """One job's hosts. The leader uses `workers` and `dismiss`; the others `serve`."""

    def __init__(self, threads: int) -> None:
        exchange = next(_exchanges)
        self._channels: list[_Channel] = []
        if not is_leader():
            _Channel(exchange, jax.process_index(), -1).send(threads)
            self._channels = [_Channel(exchange, jax.process_index(), n) for n in range(threads)]
            return
        for process in range(1, jax.process_count()):
            theirs = interruptible(_Channel(exchange, process, -1).receive)
            self._channels += [_Channel(exchange, process, n) for n in range(theirs)]

    @property
    def workers(self) -> list[Worker[Any]]:
        return list(self._channels)

    def dismiss(self) -> None:
        for channel in self._channels:
            channel.send(None)

    def serve(self, job_of: JobOf) -> None:
        """Compute units until dismissed."""
        cancelled, where = threading.Event(), f"process {jax.process_index()}"

        def answer(leaders_folder: str, units: list[Unit]) -> Any:
            task, folder = job_of(Path(leaders_folder), units)
            if task is None:
                problem = "has other settings, code or data: run the same command on every host"
                return {"error": f"{where} {problem}", "bad_input": True}
            try:
                return {"results": task.compute(units, Site(folder, cancelled))}
            except Exception as error:
                return {"error": f"{where}: {error}", "bad_input": isinstance(error, InputError)}

        def answering(channel: _Channel) -> Iterator[None]:
            while not cancelled.is_set() and (message := channel.receive()):
                channel.send(answer(message[0], [Unit(*unit) for unit in message[1]]))
                yield None

        collect([answering(channel) for channel in self._channels], lambda _: None, cancelled)
