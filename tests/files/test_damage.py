"""Truncated and altered files give a result or an InputError, within bounded time and memory.

For a longer run: `STARRIS_FUZZ_ROUNDS=5000 make test ARGS=tests/files/test_damage.py`.
"""

import contextlib
import os
import random
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pytest
from matlab_files import WRITERS, struct_array
from scenes import scene
from support import ROOT, random_design, random_sight

import starris_torch as st

ROUNDS = int(os.environ.get("STARRIS_FUZZ_ROUNDS", 40))
WORDS = [
    b"\xff\xff\xff\x7f",
    b"\xff\xff\xff\xff",
    b"\0\0\0\0",
    b"99999999999",
    b"-1",
    b"1e999",
    b"\n",
]


def originals(folder):
    case = random_sight(0, M=2, N=2) | {"side": "trt"}
    for suffix in ("npz", "mat"):
        st.save_statistics(folder / f"sight.{suffix}", st.StatisticalCSI(**case))
        st.save_statistics(folder / f"rays.{suffix}", scene(0, rows=2, side="t", antennas=2))
        st.save_design(folder / f"design.{suffix}", random_design(0, 2, "ts", time_share=[0.5] * 2))
    for version, write in WRITERS.items():
        write(folder / f"cases {version}.mat", {"S": struct_array([case, case])})
    yield from sorted(folder.iterdir())
    yield from (ROOT / f"tests/files/octave/{name}.mat" for name in ("text", "cases_text", "v6"))
    yield from (ROOT / "configs/street.yaml", ROOT / "tests/released/1/run/model.safetensors")


def damaged(data, rng):
    """Return `data` cut short, or with a few of its bytes overwritten."""
    if rng.random() < 0.2:
        return data[: rng.randrange(len(data))]
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 8])):
        place, word = rng.randrange(len(data)), rng.choice([*WORDS, *[rng.randbytes(1)] * 7])
        data[place : place + rng.choice([len(word), len(word), 1])] = word
    return bytes(data)


def fuzz():
    """Read damaged copies of every original. It runs in its own process, under a memory limit."""
    import resource
    import signal

    resource.setrlimit(resource.RLIMIT_DATA, (2**32, 2**32))
    warnings.simplefilter("ignore", st.InputWarning)
    with tempfile.TemporaryDirectory() as name:
        for original in list(originals(Path(name))):
            read = st.load_design if original.stem == "design" else st.load
            read = st.load_network if original.suffix == ".safetensors" else read
            path, data = Path(name, f"damaged{original.suffix}"), original.read_bytes()
            for round in range(ROUNDS):
                print(original.name, round, flush=True)
                path.write_bytes(damaged(data, random.Random(round)))
                signal.alarm(20)
                with contextlib.suppress(st.InputError):
                    read(path)


@pytest.mark.skipif(sys.platform != "linux", reason="the caps on time and memory are Linux's")
@pytest.mark.slow
def test_damaged_files():
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, __file__], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, f"{done.stdout.splitlines()[-1:]}\n{done.stderr}"
    assert len(done.stdout.splitlines()) == 14 * ROUNDS


if __name__ == "__main__":
    fuzz()
