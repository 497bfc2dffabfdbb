"""Any set of options gives one problem, or one error, by every way in."""

import json
import random
import re
from pathlib import Path

import pytest
import yaml
from starris_torch.trainers.task import task_for
from support import as_flags, assert_close

import starris_torch as st
from starris_torch.options import DesignOptions
from starris_torch.resolver import TABLES, design_options, option_keys
from starris_torch.solvers.one_shot import FromNetwork
from starris_torch.solvers.solver import Solver
from starris_torch.stored import stored_form

SMALL = {"bs.antennas": 6, "surface.elements": 4, "users.transmit": 1, "users.reflect": 1}
VALUES = {
    "sinr": ["paper", "exact", "sampled", "ergodic", "ergodic", "ERGODIC", "exat"],
    "precoder": ["mr", "zf", "rzf", "mmse"],
    "draws": [8, 16, 1],
    "phase_noise_deg": [0, 20],
    "perfect_csi": [True, False],
    "uplink": [True, False],
    "protocol": ["es", "ms", "ts", "reflect"],
    "phase_bits": [1, 2, 3, 9],
    "coupled": [True, False],
    "element": ["loss_db=2", "phase_dependent"],
    "objective": ["sum", "min", "proportional", "power", "energy_efficiency"],
    "weights": [[1, 3]],
    "fixed_power_w": [0.5],
    "element_power_w": [0.002],
    "amplifier_efficiency": [0.4],
    "min_se": [0, 0.01, [0.01, 0.02]],
    "optimize_power": [True, False],
}
OFTEN = ["sinr", "precoder", "uplink", "protocol", "objective", "optimize_power"]


class Reached(Exception):
    """Stops a call once its first solver has the problem."""


def drawn_options(seed):
    rng = random.Random(seed)
    keys = rng.sample([*VALUES, *OFTEN], rng.randint(0, 4))
    base = rng.choice(["paper", "exact", "street", "shopfront", "known"])
    return base, {key: rng.choice(VALUES[key]) for key in keys}


def flags_for(options):
    for key, value in options.items():
        name = key.replace("_", "-")
        if isinstance(value, bool):
            yield f"--{name}" if value else f"--no-{name}"
        else:
            yield f"--{name}={','.join(map(str, value)) if isinstance(value, list) else value}"


def outcome_of(call):
    """Return the problem that a call arrives at, or its error without the words that place it."""
    try:
        call()
    except Reached as stop:
        problem = stop.args[0]
        return stored_form(problem.rate, problem.objective, problem.space)
    except st.InputError as error:
        return re.sub(r"^(\w+\.yaml|random at [^:]*): ", "", str(error))
    raise AssertionError("no solver ran")


def test_every_option_is_tried_and_belongs_to_the_schema():
    assert {*VALUES, "one_design"} == DesignOptions.model_fields.keys()
    assert all(option_keys(key) <= VALUES.keys() for key in TABLES)


@pytest.mark.parametrize("seed", range(80))
def test_every_way_in_gives_the_same_problem_or_the_same_error(seed, starris, monkeypatch):
    def stop(solver, problem, progress=None):
        # The command compare may begin with a packaged network, whose row has fixed power.
        if isinstance(solver, FromNetwork):
            return solve(solver, problem)
        raise Reached(problem)

    def by_command(*arguments):
        raise st.InputError(starris(*arguments).err.removeprefix("error: ").strip())

    def by_training(source, **keywords):
        raise Reached(task_for(None, source, {}, keywords).problem)

    solve = Solver.__call__
    monkeypatch.setattr(Solver, "__call__", stop)
    base, options = drawn_options(seed)
    keys = {f"design.{key}": value for key, value in options.items()}
    Path("small.yaml").write_text(yaml.safe_dump({"base": base} | SMALL))
    Path("mine.yaml").write_text(yaml.safe_dump({"base": "small.yaml", "design": options}))
    over = {"bs.antennas": [6]}
    ways = {
        "keywords": lambda: st.solve("small.yaml", **options),
        "keywords on cases": lambda: st.solve(st.load("small.yaml"), **options),
        "changes": lambda: st.solve("small.yaml", changes=keys),
        "changes to load": lambda: st.solve(st.load("small.yaml", keys)),
        "changes to sample": lambda: st.solve(st.sample("small.yaml", 2, keys, seed=0)),
        "a config": lambda: st.solve("mine.yaml"),
        "flags": lambda: by_command("solve", "small.yaml", *flags_for(options)),
        "--set": lambda: by_command("solve", "small.yaml", *as_flags(keys)),
        "compare": lambda: st.compare("small.yaml", **options),
        "compare's flags": lambda: by_command("compare", "small.yaml", *flags_for(options)),
        "sweep": lambda: st.sweep("small.yaml", over, methods="random", count=1, **options),
        "a sweep's config": lambda: st.sweep("mine.yaml", over, methods="random", count=1),
        "train": lambda: by_training("small.yaml", **options),
        "a run's config": lambda: by_training("mine.yaml"),
    }
    outcomes = {name: outcome_of(call) for name, call in ways.items()}
    assert outcomes == dict.fromkeys(ways, outcomes["keywords"]), (base, options)


@pytest.mark.parametrize("seed", range(100, 160))
def test_a_design_scores_as_it_was_reported(seed, starris):
    base, options = drawn_options(seed)
    cases = st.sample(base, 2, SMALL, seed=seed)
    try:
        found = st.solve(cases, "random", seed=seed, **options)
    except st.InputError:
        found = st.solve(cases, "random", seed=seed)
    path = f"design.{('npz', 'mat')[seed % 2]}"
    st.save_design(path, found.design)
    st.save_statistics("cases.npz", cases)
    stored = st.load_design(path)
    assert design_options(stored) == design_options(found.design)
    for design in (found.design, stored):
        assert_close(st.user_se(cases, design), found.user_se, rtol=1e-5, atol=1e-12)
    assert_close(-st.SumSELoss()(st.load("cases.npz"), stored), found.sum_se.mean(), rtol=1e-5)
    outcome = starris("evaluate", "cases.npz", path, "--json")
    assert outcome.status == (3 if found.num_infeasible else 0), outcome.err
    sums = [case["sum_se"][stored.made_for] for case in json.loads(outcome.out)["results"]]
    assert_close(sums, found.sum_se, rtol=1e-4)


def rate_of(solution):
    return solution.design.made_for, solution.design.precoder


def test_the_order_of_precedence():
    csi, los = st.load("street", SMALL), st.load_network("los")
    with_config = st.load("street", SMALL | {"design.sinr": "sampled", "design.precoder": "zf"})
    start = st.solve(csi, "random", precoder="mr").design
    few = {"max_iterations": 1}
    assert rate_of(st.solve(csi, "random")) == ("ergodic", "rzf")
    assert rate_of(st.solve(csi, model=los)) == ("exact", None)
    assert rate_of(st.solve(with_config, model=los, refine=0)) == ("sampled", "zf")
    assert rate_of(st.solve(with_config, "lbfgs", start=start, **few)) == ("ergodic", "mr")
    assert rate_of(st.solve(with_config, "lbfgs", start=start, sinr="exact", **few))[0] == "exact"


def test_the_paper_form_runs_only_where_it_is_named(tmp_path):
    for name, text in (("none", "seed: 1"), ("named", "base: paper")):
        (tmp_path / f"{name}.yaml").write_text(text)
    paper, plain = (st.load(tmp_path / f"{name}.yaml", SMALL) for name in ("named", "none"))
    assert st.solve(paper).design.made_for == "paper"
    assert st.solve(plain).design.made_for == "exact"
    assert st.solve(plain, "global").design.made_for == "paper"
    assert st.solve(plain.replace(pilot_index=[0, 0])).design.made_for == "exact"
    assert st.compare(plain, starts=1)["pgam"]["sum_se"].keys() == {"exact"}
    assert st.compare(paper, starts=1)["pgam"]["sum_se"].keys() == {"paper", "exact"}
    for known in (st.draw_cases(paper, 2), st.load("paper", SMALL | {"link.known_channels": True})):
        assert rate_of(st.solve(known, "random")) == ("ergodic", "mmse")


@pytest.mark.parametrize(
    "ways",
    [
        {"sinr": "exact", "precoder": "rzf"},
        {"sinr": "exact", "changes": {"design.precoder": "rzf"}},
        {"changes": {"design.sinr": "exact", "design.precoder": "rzf"}},
    ],
)
def test_exact_with_rzf_is_refused(ways):
    with pytest.raises(st.InputError, match="precoder is an option of the rate sampled or ergodic"):
        st.solve("paper", **ways)


def test_an_option_that_is_given_twice_must_agree(starris):
    with pytest.raises(st.InputError, match=r"protocol and design\.protocol are both given"):
        st.solve("paper", changes={"design.protocol": "ts"}, protocol="ms")
    assert (
        "both given" in starris("solve", "paper", "--protocol=ms", "--set=design.protocol=ts").err
    )
    with pytest.raises(st.InputError, match="precoder is rzf, but the object given as sinr has zf"):
        st.solve("paper", sinr=st.ErgodicRate("zf"), precoder="rzf")
