"""Slurm: where the tasks of a job step connect, and which of its node's GPUs each takes.

JAX takes the GPU whose number is the task's rank on the node. That is wrong where Slurm shows each
task only its own GPUs, and leaves the others unused where a task has several.
"""

import math
import re
from collections.abc import Mapping

from jdtfl.settings import InputError

_NEEDED = ("SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID")
VISIBLE = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES")


def check_step(variables: Mapping[str, str]) -> None:
    """Raise an InputError unless the environment `variables` are those of a Slurm job step."""
    if missing := [name for name in _NEEDED if name not in variables]:
        raise InputError(
            f"--slurm needs a Slurm job step, and {missing[0]} is not set: start the command "
            "with srun"
        )


def coordinator(variables: Mapping[str, str]) -> str:
    """Return an address on the step's first node, such as "node007" of "node[007-015],other"."""
    first = re.sub(r"\[(\d+)[^]]*]", r"\1", variables["SLURM_STEP_NODELIST"]).partition(",")[0]
    # Each job takes two ports of the 4,096 highest.
    return f"{first}:{2**16 - 2**12 + 2 * (int(variables['SLURM_JOB_ID']) % 2**11)}"


def _tasks_on_node(variables: Mapping[str, str]) -> int | None:
    """Return this node's tasks, from a list such as "4(x3),2" or else from an even spread."""
    listed = variables.get("SLURM_STEP_TASKS_PER_NODE") or variables.get("SLURM_TASKS_PER_NODE", "")
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", listed)
    counts = [int(tasks) for tasks, nodes in groups for _ in range(int(nodes or 1))]
    if (node := int(variables.get("SLURM_NODEID", 0))) < len(counts):
        return counts[node]
    nodes = variables.get("SLURM_STEP_NUM_NODES") or variables.get("SLURM_NNODES")
    return math.ceil(int(variables["SLURM_NTASKS"]) / int(nodes)) if nodes else None


def _gpus_per_task(variables: Mapping[str, str]) -> int:
    """Return the count in "2", "a100:2" or "cpu=4,gres/gpu:a100=2", or 0 if there is none."""
    asked = re.findall(r"gpu[^,+]*?[:=](\d+)(?:[,+]|$)", variables.get("SLURM_TRES_PER_TASK", ""))
    asked = re.findall(r"(\d+)(?:,|$)", variables.get("SLURM_GPUS_PER_TASK", "")) or asked
    return sum(map(int, asked))


def _listed_gpus(variables: Mapping[str, str]) -> int:
    """Return how many GPUs the task is shown, or 0 if no variable lists them."""
    listed = next(filter(None, map(variables.get, VISIBLE)), None)
    return len(listed.split(",")) if listed else 0


def own_gpus(variables: Mapping[str, str]) -> list[int] | None:
    """Return this task's GPUs, by their places among the visible ones.

    An empty list stands for all of them, and None leaves the choice to JAX.
    """
    tasks, rank = _tasks_on_node(variables), int(variables["SLURM_LOCALID"])
    if variables.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    listed = _listed_gpus(variables)
    if not listed:
        return [] if tasks == 1 or _gpus_per_task(variables) else None
    visible = list(range(listed))
    on_node = int(variables.get("SLURM_GPUS_ON_NODE") or 0)
    is_bound = len(visible) * tasks <= on_node if tasks else len(visible) < on_node
    if is_bound or len(visible) <= _gpus_per_task(variables):
        return visible
    # With more tasks than GPUs, some share one.
    return visible[rank % len(visible) :: tasks or len(visible)]


def tasks_on_own_gpu(variables: Mapping[str, str]) -> int:
    """Return the most tasks that share one of the node's GPUs."""
    listed = _listed_gpus(variables)
    gpus = int(variables.get("SLURM_GPUS_ON_NODE") or listed)
    if not listed or _gpus_per_task(variables):
        return 1
    return math.ceil((_tasks_on_node(variables) or 1) / gpus)
