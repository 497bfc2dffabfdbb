"""Which process of a run this is, and starting the others where no launcher has."""

import multiprocessing
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import torch

from starris_torch.errors import InputError, TrainingError
from starris_torch.settings import Training

# Set in the processes that the first one starts: their number on this machine.
_STARTED = "STARRIS_LOCAL_RANK"


@dataclass(frozen=True)
class Place:
    """`starts_others` marks the first process of a machine, where nothing else has started them."""

    world_size: int = 1
    rank: int = 0
    local_rank: int = 0
    node_rank: int = 0
    starts_others: bool = False
    under_slurm: bool = False
    port: int | None = None


def place_in(training: Training) -> Place:
    """torchrun's variables win over SLURM's, since srun may have started torchrun."""
    devices, size, env = training.devices, training.devices * training.nodes, os.environ
    asked = f"training.devices × training.nodes is {size}"
    if size == 1:
        return Place()
    if _STARTED in env:
        node, local = int(env.get("NODE_RANK", 0)), int(env[_STARTED])
        return Place(size, node * devices + local, local, node)
    if {"RANK", "LOCAL_RANK", "WORLD_SIZE"} <= env.keys():
        if int(env["WORLD_SIZE"]) != size:
            raise InputError(f"the launcher started {env['WORLD_SIZE']} processes, but {asked}")
        return Place(size, int(env["RANK"]), int(env["LOCAL_RANK"]), int(env["RANK"]) // devices)
    tasks, task = int(env.get("SLURM_NTASKS", 0)), int(env.get("SLURM_PROCID", 0))
    if tasks == size and env.get("SLURM_JOB_NAME") not in ("bash", "interactive"):
        local, node = (int(env.get(f"SLURM_{name}ID", 0)) for name in ("LOCAL", "NODE"))
        return Place(size, task, local, node, under_slurm=True)
    if task or (tasks and training.nodes > 1):
        raise InputError(
            f"SLURM started {tasks} tasks, but {asked}; make --ntasks-per-node training.devices, "
            "and --nodes training.nodes"
        )
    if training.nodes > 1 and not {"MASTER_ADDR", "MASTER_PORT"} <= env.keys():
        raise InputError(
            "training.nodes is more than 1, but nothing says where the first machine is; use "
            "torchrun or srun, or set MASTER_ADDR, MASTER_PORT and NODE_RANK"
        )
    node = int(env.get("NODE_RANK", 0)) if training.nodes > 1 else 0
    return Place(size, node * devices, 0, node, starts_others=True)


def was_started_by_us() -> bool:
    return _STARTED in os.environ


def can_fork(training: Training) -> bool:
    return sys.platform == "linux" and training.accelerator == "cpu"


@contextmanager
def with_the_others(
    place: Place, devices: int, work: Callable[[Place], None] | None
) -> Iterator[Place]:
    """Start this machine's other processes, if that falls to this one, and wait for them after.

    With `work`, they are forks that do just that, which suits a script or a notebook. Without it
    they run this process's own command line again.
    """
    if not place.starts_others:
        yield place
        return
    place = replace(place, port=int(os.environ.get("MASTER_PORT") or _free_port()))
    others = [_started(place, local, work) for local in range(1, devices)]
    try:
        yield place
    except (KeyboardInterrupt, TrainingError):
        # These stop every process at the same step.
        raise
    except BaseException:
        for other in others:
            other.kill()
        raise
    finally:
        for other in others:
            other.wait() if isinstance(other, subprocess.Popen) else other.join()


def _started(
    first: Place, local: int, work: Callable[[Place], None] | None
) -> subprocess.Popen[bytes] | multiprocessing.process.BaseProcess:
    if work is not None:
        place = replace(first, rank=first.rank + local, local_rank=local, starts_others=False)
        fork = multiprocessing.get_context("fork").Process(target=_in_a_fork, args=(work, place))
        fork.start()
        return fork
    # orig_argv is right for a script, for -m, and for a launcher that is a zip file.
    env = os.environ | {
        _STARTED: str(local),
        "NODE_RANK": str(first.node_rank),
        "MASTER_PORT": str(first.port),
    }
    process = subprocess.Popen(
        [sys.executable, *sys.orig_argv[1:]], env=env, stdout=subprocess.DEVNULL
    )
    threading.Thread(target=_stop_if_it_never_joins, args=(process,), daemon=True).start()
    return process


def _in_a_fork(work: Callable[[Place], None], place: Place) -> None:
    # The parent's pool of threads does not exist here, and using it would hang.
    torch.set_num_threads(1)
    with suppress(KeyboardInterrupt, TrainingError):
        work(place)


def _stop_if_it_never_joins(process: subprocess.Popen[bytes]) -> None:
    """The first process would wait half an hour for it, in a call that nothing can interrupt."""
    if process.wait() > 0 and not torch.distributed.is_initialized():
        print(
            "error: another process of this run failed before training", file=sys.stderr, flush=True
        )
        os._exit(1)


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])
