"""Prints the table in docs/objectives.md: what a surface gives once its users have moved."""

import resource
import time

import starris_torch as st

_SINGLE_DROPS = 8


def main() -> None:
    seen, unseen = st.sample("street", 64, seed=1), st.sample("street", 128, seed=2)
    keywords, other_draws = {"sinr": "ergodic", "objective": "sum"}, st.ErgodicRate(seed=1)

    def on_unseen(design: st.Design) -> float:
        return float(st.sum_se(unseen, design, other_draws).mean())

    began = time.perf_counter()
    one = st.solve(seen, one_design=True, **keywords)
    seconds = time.perf_counter() - began
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    each = st.solve(seen, "lbfgs", starts=1, **keywords)
    moved = sum(map(on_unseen, each.design[:_SINGLE_DROPS])) / _SINGLE_DROPS
    print("| surface | its own 64 drops | 128 others |\n| --- | --- | --- |")
    print(f"| one for each drop | {each.sum_se.mean():.2f} | {moved:.2f} |")
    print(f"| one for all | {one.sum_se.mean():.2f} | {on_unseen(one.design):.2f} |")
    for method in ("random", "none"):
        found = st.solve(seen, method, **keywords)
        print(f"| {method} | {found.sum_se.mean():.2f} | {on_unseen(found.design[0]):.2f} |")
    print(f"one design took {seconds:.0f} s, with a peak of {peak_mb:.0f} MB")


if __name__ == "__main__":
    main()
