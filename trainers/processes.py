"""The processes of distributed training: finds this one's rank, and starts the others if needed.

torchrun and SLURM start all processes themselves. Without such a launcher, the first process on
each machine starts the rest.
"""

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

# A machine's first process sets this environment variable in the processes that it starts.
_LOCAL_RANK_VARIABLE = "STARRIS_LOCAL_RANK"


@dataclass(frozen=True)
class Ranks:
    """The position of one process in a distributed run.

    Attributes:
        world_size: the number of processes on all machines.
        rank, local_rank: this process's index among all, and among those on its machine.
        node_rank: its machine's index.
        starts_others: whether it must start the other processes on its machine.
        under_slurm: whether SLURM started the processes, and so gives the main address and port.
        port: the main process's port, where no launcher has chosen one.
    """

    world_size: int = 1
    rank: int = 0
    local_rank: int = 0
    node_rank: int = 0
    starts_others: bool = False
    under_slurm: bool = False
    port: int | None = None


def ranks_of(training: Training) -> Ranks:
    """Return this process's ranks from the environment, and check them against the config.

    torchrun's variables take precedence over SLURM's, since srun may have started torchrun.
    """
    devices, size, env = training.devices, training.devices * training.nodes, os.environ
    asked = f"training.devices × training.nodes is {size}"
    if size == 1:
        return Ranks()
    if _LOCAL_RANK_VARIABLE in env:
        node, local = int(env.get("NODE_RANK", 0)), int(env[_LOCAL_RANK_VARIABLE])
        return Ranks(size, node * devices + local, local, node)
    if {"RANK", "LOCAL_RANK", "WORLD_SIZE"} <= env.keys():
        if int(env["WORLD_SIZE"]) != size:
            raise InputError(f"the launcher started {env['WORLD_SIZE']} processes, but {asked}")
        return Ranks(size, int(env["RANK"]), int(env["LOCAL_RANK"]), int(env["RANK"]) // devices)
    tasks, task = int(env.get("SLURM_NTASKS", 0)), int(env.get("SLURM_PROCID", 0))
    if tasks == size and env.get("SLURM_JOB_NAME") not in ("bash", "interactive"):
        local, node = (int(env.get(f"SLURM_{name}ID", 0)) for name in ("LOCAL", "NODE"))
        return Ranks(size, task, local, node, under_slurm=True)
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
    return Ranks(size, node * devices, 0, node, starts_others=True)


def was_started_by_us() -> bool:
    """Return whether another process of this run started this one by repeating its command line."""
    return _LOCAL_RANK_VARIABLE in os.environ


def can_fork(training: Training) -> bool:
    """Return whether the other processes can be forks, which needs Linux and the CPU."""
    return sys.platform == "linux" and training.accelerator == "cpu"


@contextmanager
def other_processes(
    ranks: Ranks, devices: int, work: Callable[[Ranks], None] | None
) -> Iterator[Ranks]:
    """Start this machine's other processes if `ranks.starts_others`, and wait for them at the end.

    With `work`, each is a fork that calls it, which suits a script or a notebook. Without it, each
    runs this process's command line again. The block gets `ranks`, with the port that was chosen.
    """
    if not ranks.starts_others:
        yield ranks
        return
    ranks = replace(ranks, port=int(os.environ.get("MASTER_PORT") or _free_port()))
    others = [_start_process(ranks, local, work) for local in range(1, devices)]
    try:
        yield ranks
    except (KeyboardInterrupt, TrainingError):
        # Every process raises these at the same step, so the others end by themselves.
        raise
    except BaseException:
        for other in others:
            other.kill()
        raise
    finally:
        for other in others:
            other.wait() if isinstance(other, subprocess.Popen) else other.join()


def _start_process(
    first: Ranks, local: int, work: Callable[[Ranks], None] | None
) -> subprocess.Popen[bytes] | multiprocessing.process.BaseProcess:
    """Start the process with the local rank `local`, as a fork if there is `work` for it."""
    if work is not None:
        ranks = replace(first, rank=first.rank + local, local_rank=local, starts_others=False)
        fork = multiprocessing.get_context("fork").Process(target=_run_in_fork, args=(work, ranks))
        fork.start()
        return fork
    env = os.environ | {
        _LOCAL_RANK_VARIABLE: str(local),
        "NODE_RANK": str(first.node_rank),
        "MASTER_PORT": str(first.port),
    }
    # Unlike argv, orig_argv repeats the command for a script, for -m and for a zipped launcher.
    command = [sys.executable, *sys.orig_argv[1:]]
    process = subprocess.Popen(command, env=env, stdout=subprocess.DEVNULL)
    threading.Thread(target=_exit_if_it_fails_early, args=(process,), daemon=True).start()
    return process


def _run_in_fork(work: Callable[[Ranks], None], ranks: Ranks) -> None:
    # A fork does not inherit the parent's thread pool, and would hang if it used it.
    torch.set_num_threads(1)
    with suppress(KeyboardInterrupt, TrainingError):
        work(ranks)


def _exit_if_it_fails_early(process: subprocess.Popen[bytes]) -> None:
    """Exit if `process` fails before the process group has formed.

    Otherwise this process would wait half an hour for it, in a call that cannot be interrupted.
    """
    if process.wait() > 0 and not torch.distributed.is_initialized():
        message = "error: another process of this run failed before training"
        print(message, file=sys.stderr, flush=True)
        os._exit(1)


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])
