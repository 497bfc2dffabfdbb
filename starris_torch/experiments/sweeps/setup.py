"""What all points of a sweep have in common: the source of their cases, and the methods."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from torch import nn

from starris_torch import names
from starris_torch.channel import plausibility, scenarios
from starris_torch.channel.statistics import StatisticalCSI, check_statistics
from starris_torch.errors import InputError, check_choice, check_count, note
from starris_torch.experiments.compare import loaded_method
from starris_torch.experiments.sweeps.axes import Setting, labelled
from starris_torch.experiments.sweeps.cases import Cases, GivenCases, ScenarioCases
from starris_torch.experiments.sweeps.fingerprint import fingerprint
from starris_torch.experiments.sweeps.point import Method, Point
from starris_torch.files.config import (
    build_config,
    explicit_values,
    flat_values,
    with_changes,
)
from starris_torch.files.config_keys import Tree, flattened, ignored_key_messages
from starris_torch.files.inputs import check_link_keys, design_keywords, is_statistics_file, load
from starris_torch.files.models import model_file
from starris_torch.settings import Config
from starris_torch.solving import config_and_given
from starris_torch.surface.design import Design

_DEFAULT_COUNT, _DEFAULT_METHODS = 8, ("auto", "random", "none")
_NAMED_METHODS = tuple(name for name in names.METHODS if name != "fixed_surface")


@dataclass(frozen=True)
class Setup:
    """A config with the `fixed` changes of the caller, and its `count` cases or the user's `csi`.

    `stated` holds the values that the config or the caller has set.
    """

    config: Config
    stated: Tree
    fixed: Setting
    count: int
    csi: StatisticalCSI | None = None
    csi_fingerprint: str = ""

    @classmethod
    def of(
        cls, source: Any, changes: Mapping[str, Any], keywords: Setting, count: int | None
    ) -> "Setup":
        fixed = Setting(flattened(changes), {}).updated(keywords)
        if isinstance(source, str | PathLike) and not is_statistics_file(source):
            count = _DEFAULT_COUNT if count is None else count
            check_count("count", count, 0)
            explicit = explicit_values(source)
            config = build_config(explicit, fixed.changes, source)
            stated = Setting(explicit | fixed.changes, {}).for_random_cases(config).changes
            ranges = {key: stated[key] for key in stated.keys() - {*explicit, *fixed.changes}}
            plausibility.note_bandwidth(config.link.bandwidth_hz)
            scenarios.note_element_area(config)
            for message in ignored_key_messages(config, fixed.changes):
                note(message)
            return cls(with_changes(config, ranges), stated, fixed, int(count))
        csi = load(source) if isinstance(source, str | PathLike) else source
        check_statistics(csi)
        if count not in (None, csi.num_cases):
            raise InputError(
                f"count says how many cases a config gives, but these {csi.num_cases} are given; "
                "leave it out"
            )
        check_link_keys(fixed.changes)
        config, csi = build_config({}, fixed.changes, "paper"), csi.detach()
        return cls(config, fixed.changes, fixed, csi.num_cases, csi, fingerprint(csi))

    @property
    def scope(self) -> str:
        """What a number stands for, in words."""
        mean = f"mean of {self.count} cases, with its standard error"
        return mean if self.count else "nominal case"

    def described(self) -> dict[str, Any]:
        """Return each setting by the name under which a user would know it."""
        cases = {"count": self.count, "the cases": self.csi_fingerprint}
        return flat_values(self.config) | self.fixed.objects | cases

    def cases(self, at: Setting) -> Cases:
        """Return the cases, with the values of `at` in place of the config's."""
        if self.csi is None:
            config = with_changes(self.config, at.for_random_cases(self.config).changes)
            return ScenarioCases(config, self.count)
        check_link_keys(at.changes)
        config, changed = with_changes(self.config, at.changes), frozenset(self.stated | at.changes)
        return GivenCases(self.csi, self.csi_fingerprint, config, changed)

    def point(self, at: Setting, method: Method, **options: Any) -> Point:
        """Return the point of one method on `cases(at)`. `options` are further fields of Point."""
        cases = self.cases(at)
        designs = method.value.batch_shape if isinstance(method.value, Design) else ()
        if designs not in ((), (1,), (len(cases),)):
            raise InputError(f"has {designs[0]} designs for {len(cases)} cases")
        keywords = design_keywords(cases.config, self.stated | at.changes)
        layers = config_and_given(keywords, self.fixed.updated(at).objects)
        return Point(cases, layers, method, cases.config.seed, **options)


def methods_of(given: Any, model: Any, refine: int) -> list[Method]:
    """Return the methods of a list or a dict, with `model`, and with their refined curves."""
    check_count("refine", refine, 0)
    if given is None:
        given = _DEFAULT_METHODS
    if isinstance(given, str | PathLike | nn.Module) or not isinstance(given, Iterable):
        given = [given]
    by_name = {str(name): value for name, value in labelled(given)}
    is_listed = any(isinstance(value, str) and value == "network" for value in by_name.values())
    if model is not None and not is_listed:
        if "network" in by_name:
            raise InputError("model adds the method network; give yours another name")
        by_name["network"] = "network"
    methods = []
    for name, value in by_name.items():
        if isinstance(value, str) and value == "network":
            if model is None:
                raise InputError("the method network needs a model; add --model DIR")
            value = model
        elif isinstance(value, str) and not Path(value).suffix and not model_file(value).exists():
            check_choice("a method", value, _NAMED_METHODS)
        methods.append(Method(name, loaded_method(name, value)))
        if refine and callable(methods[-1].value):
            methods.append(Method(f"{name} + {refine} steps", methods[-1].value, refine))
    if not methods:
        raise InputError("methods is empty; name at least one, such as lbfgs")
    if refine and not any(method.refine for method in methods):
        raise InputError("--refine improves a network's or a function's design; add --model DIR")
    return methods
