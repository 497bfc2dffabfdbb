"""Writes the fixed test sets. Others' scores rest on them, so a released one must not change."""

import argparse
import json
from importlib import resources
from pathlib import Path

import torch

import starris_torch as st
from starris_torch.experiments.fixed_sets import SETS, check_value

_CASES = {"paper": 256, "exact": 96, "directional": 96, "indoor": 64}
_SEED, _STARTS, _RANDOM_DESIGNS = 20_240, 10, 32


def record_for(name: str) -> dict[str, object]:
    cases, form = st.sample(name, _CASES[name], seed=_SEED), "paper" if name == "paper" else "exact"
    random = [st.solve(cases, "random", sinr=form, seed=s).sum_se for s in range(_RANDOM_DESIGNS)]
    return {
        "format_version": 1,
        "config": name,
        "cases": len(cases),
        "seed": _SEED,
        "sinr": form,
        "check": check_value(cases, form),
        "torch": torch.__version__.partition("+")[0],
        "best_found_by": f"starris solve --sinr {form} --starts {_STARTS}",
        "best_se": st.solve(cases, sinr=form, starts=_STARTS).sum_se.tolist(),
        "random_se": torch.stack(random).mean(0).tolist(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=SETS)
    for name in parser.parse_args().names:
        path = Path(str(resources.files("starris_torch") / "test_sets" / f"{name}.json"))
        if path.exists():
            print(f"{path} exists, and is kept")
        else:
            path.write_text(json.dumps(record_for(name)) + "\n")
