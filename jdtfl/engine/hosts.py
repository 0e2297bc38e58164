"""Several hosts on `jax.distributed`.

Process 0 owns the result folder and hands out units; the others compute them and answer. The
messages pass through the coordinator's key-value store. There are no collectives, so hosts may
differ in speed and in their devices, and a restart may use any number of them.
"""

import itertools
import json
import os
import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

from jdtfl.engine.execute import Worker
from jdtfl.engine.task import Site, Task, Unit
from jdtfl.settings import InputError

_POLL_MS = 60_000
_HEARTBEAT_S = 30
# Every host makes the same calls in the same order, so this names one exchange on all of them.
_exchanges = itertools.count()


def join(
    coordinator: str | None, processes: int | None, process_id: int | None, slurm: bool
) -> None:
    """Join the other hosts. Nothing is ever detected unasked."""
    given = [value is not None for value in (coordinator, processes, process_id)]
    if not slurm and not any(given):
        return
    options: dict[str, Any] = {"cluster_detection_method": "slurm" if slurm else "deactivate"}
    if slurm and "SLURM_STEP_NODELIST" not in os.environ:
        raise InputError("--slurm needs a Slurm job step: start the command with srun")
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
    jax.distributed.initialize(
        coordinator, processes, process_id, heartbeat_timeout_seconds=_HEARTBEAT_S, **options
    )


def is_leader() -> bool:
    return jax.process_index() == 0


def _client() -> Any:
    # JAX has no public name for its key-value store.
    from jax._src.distributed import global_state

    return global_state.client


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
        while True:
            try:
                message = _client().blocking_key_value_get(key, _POLL_MS)
            except jax.errors.JaxRuntimeError as error:
                if "DEADLINE_EXCEEDED" not in str(error):
                    raise
            else:
                _client().key_value_delete(key)
                return json.loads(message)

    def __call__(self, unit: Unit) -> Any:
        self.send(unit)
        answer = self.receive()
        if "error" in answer:
            raise (InputError if answer["bad_input"] else RuntimeError)(answer["error"])
        return answer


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
            theirs = _Channel(exchange, process, -1).receive()
            self._channels += [_Channel(exchange, process, n) for n in range(theirs)]

    @property
    def workers(self) -> list[Worker[Any]]:
        return list(self._channels)

    def dismiss(self) -> None:
        for channel in self._channels:
            channel.send(None)

    def serve(self, tasks: Mapping[str, tuple[Task[Any], Path]]) -> None:
        """Compute units with the task and the result folder of their point, until dismissed."""

        def answer(unit: Unit) -> Any:
            where = f"process {jax.process_index()}"
            if unit.point not in tasks:
                problem = (
                    f"{where} has other settings, code or data: run the same command on every host"
                )
                return {"error": problem, "bad_input": True}
            task, folder = tasks[unit.point]
            try:
                return task.compute(unit, Site(folder, threading.Event()))
            except Exception as error:
                return {"error": f"{where}: {error}", "bad_input": isinstance(error, InputError)}

        def keep_answering(channel: _Channel) -> None:
            while message := channel.receive():
                channel.send(answer(Unit(*message)))

        with ThreadPoolExecutor(len(self._channels)) as pool:
            list(pool.map(keep_answering, self._channels))
