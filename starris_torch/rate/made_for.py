"""The note that a design is scored by another rate than the one that it was made for."""

from collections.abc import Mapping
from typing import Any

from starris_torch.errors import note
from starris_torch.stored import recorded_rate_options
from starris_torch.surface.design import Design

# What a design records if it was made for a user's function.
OWN_RATE = "own rate"


def rate_in_words(name: str | None, options: Mapping[str, Any]) -> str:
    """Describe a rate, as in "ergodic with rzf and perfect CSI on the uplink"."""
    parts = [options.get("precoder")]
    parts += ["perfect CSI"] if options.get("perfect_csi") else []
    parts += [f"{x:g}° of phase noise"] if (x := options.get("phase_noise_deg")) else []
    listed = " and ".join(part for part in parts if part)
    words = {None: "an unknown rate", OWN_RATE: "a rate of your own"}.get(name, str(name))
    return words + (listed and f" with {listed}") + " on the uplink" * bool(options.get("uplink"))


def is_for_another_link(design: Design, link: Mapping[str, Any]) -> bool:
    """Whether a design is for a user's own rate, or for an option that `link` does not share."""
    made_with = recorded_rate_options(design)
    differs = any(value and value != link.get(key) for key, value in made_with.items())
    return differs or design.made_for == OWN_RATE


def note_made_for_another(design: Design, scored_by: str, remedy: str) -> None:
    made_for = rate_in_words(design.made_for, recorded_rate_options(design))
    note(
        f"the design was made for {made_for}, but was scored by another rate, {scored_by}; {remedy}"
    )
