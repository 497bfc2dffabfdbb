"""StatisticalCSI: all that the base station knows about the channels."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.channel.matrices import Correlation, checked_correlation
from starris_torch.errors import InputError, suggestion
from starris_torch.tensors import Immutable, as_numbers, placement

T = TypeVar("T")

SIDES = ("t", "r")
GAINS = ("gain_direct", "gain_cascade")
POWERS = ("noise_power_w", "pilot_power_w", "downlink_power_w")
LENGTHS = ("pilot_length", "coherence_length")
# Each variable with its number of axes in a single case.
MATRIX_AXES = {"R_bs": 2, "R_ris": 2, "R_bs_users": 3, "R_ris_users": 3}
NUMBER_AXES = dict.fromkeys(GAINS, 1) | dict.fromkeys(POWERS + LENGTHS, 0)


class _Copied:
    """An attribute that hands out copies, so that nothing cached can go stale."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, csi: "StatisticalCSI | None", owner: type) -> Tensor:
        if csi is None:
            raise AttributeError(self.name)
        return csi._numbers[self.name].clone()


class StatisticalCSI(Immutable):
    """Second-order statistics of K users' channels, h_k = d_k + G Φ_k q_k.

    G = R_bs^½ D R_ris^½ with D i.i.d. CN(0, 1), d_k ~ CN(0, a_k R_bs,k) and
    q_k ~ CN(0, b_k R_ris,k). Values are in SI units and linear scale. Any but `side` and
    `surface_shape` may have a leading batch axis; one without it is common to all cases.

    Args:
        R_bs, R_ris: `[M, M]` and `[N, N]`, Hermitian positive semidefinite.
        side: `"t"` or `"r"` for each user, such as `"ttrr"`.
        gain_direct, gain_cascade: a_k and b_k, `[K]`. Zero is allowed.
        noise_power_w, pilot_power_w, downlink_power_w: σ², P per user, ρ in total.
        pilot_length, coherence_length: τ and τ_c, in symbols.
        R_ris_users, R_bs_users: R_ris,k `[K, N, N]` and R_bs,k `[K, M, M]`, if not shared.
        surface_shape: (rows, columns), used for pictures and exports only.

    Values are copied in and out. They stay in double precision on the CPU, because SI gains
    underflow in float32; `to` chooses the precision and device of what is computed from them.
    """

    side: tuple[str, ...]
    gain_direct = _Copied()
    gain_cascade = _Copied()
    noise_power_w = _Copied()
    pilot_power_w = _Copied()
    downlink_power_w = _Copied()
    pilot_length = _Copied()
    coherence_length = _Copied()
    surface_shape: tuple[int, int] | None
    batch_shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    _numbers: dict[str, Tensor]
    _matrices: dict[str, Correlation]
    _derived: dict[Hashable, Any]

    def __init__(
        self,
        *,
        R_bs: Any,
        R_ris: Any,
        side: Iterable[str],
        gain_direct: Any,
        gain_cascade: Any,
        noise_power_w: Any,
        pilot_power_w: Any,
        downlink_power_w: Any,
        pilot_length: Any,
        coherence_length: Any,
        R_ris_users: Any = None,
        R_bs_users: Any = None,
        surface_shape: tuple[int, int] | None = None,
    ) -> None:
        given = locals()
        matrices = {
            name: checked_correlation(name, given[name], (axes, axes + 1))
            for name, axes in MATRIX_AXES.items()
            if axes == 2 or given[name] is not None
        }
        vars(self).update(
            side=checked_side(side),
            surface_shape=checked_surface_shape(surface_shape, matrices["R_ris"].size),
            dtype=torch.float64,
            device=torch.device("cpu"),
            _numbers={name: as_numbers(name, given[name]) for name in NUMBER_AXES},
            _matrices=matrices,
            _derived={},
        )
        vars(self)["batch_shape"] = self._checked_batch_shape()
        self._check_values()

    @property
    def R_bs(self) -> Tensor:
        return self._matrices["R_bs"].matrix.clone()

    @property
    def R_ris(self) -> Tensor:
        return self._matrices["R_ris"].matrix.clone()

    @property
    def R_bs_users(self) -> Tensor | None:
        return self._optional("R_bs_users")

    @property
    def R_ris_users(self) -> Tensor | None:
        return self._optional("R_ris_users")

    @property
    def num_antennas(self) -> int:
        return self._matrices["R_bs"].size

    @property
    def num_elements(self) -> int:
        return self._matrices["R_ris"].size

    @property
    def num_users(self) -> int:
        return len(self.side)

    @property
    def num_cases(self) -> int:
        return self.batch_shape[0] if self.batch_shape else 1

    def to(self, *args: Any, **kwargs: Any) -> "StatisticalCSI":
        """Choose the working precision or device, with the arguments of `Tensor.to`."""
        dtype, device = placement(self.dtype, self.device, *args, **kwargs)
        if (dtype, device) == (self.dtype, self.device):
            return self
        return self._with(dtype=dtype, device=device)

    def replace(self, **changes: Any) -> "StatisticalCSI":
        """A checked copy with some of the constructor's arguments changed."""
        current = {name: getattr(self, name) for name in (*NUMBER_AXES, "side", "surface_shape")}
        current |= dict.fromkeys(MATRIX_AXES) | self._matrices
        for name in changes.keys() - current.keys():
            raise InputError(f"statistics have no variable {name}; {suggestion(name, current)}")
        return StatisticalCSI(**current | changes).to(self.device, self.dtype)

    def __getitem__(self, cases: Any) -> "StatisticalCSI":
        """One case of a batch, or a smaller batch for a slice or a list of indices."""
        if not self.batch_shape:
            raise IndexError("these statistics are a single case, with no batch axis")
        chosen = torch.arange(self.num_cases)[cases]
        numbers = {
            name: values[chosen] if values.ndim > NUMBER_AXES[name] else values
            for name, values in self._numbers.items()
        }
        matrices = {
            name: Correlation(correlation.matrix[chosen])
            for name, correlation in self._matrices.items()
            if len(correlation.leading_shape) > MATRIX_AXES[name] - 2
        }
        return self._with(
            _numbers=numbers, _matrices=self._matrices | matrices, batch_shape=tuple(chosen.shape)
        )

    def __repr__(self) -> str:
        return (
            f"StatisticalCSI(M={self.num_antennas}, N={self.num_elements}, "
            f"side={''.join(self.side)!r}, batch_shape={self.batch_shape}, dtype={self.dtype})"
        )

    def _optional(self, name: str) -> Tensor | None:
        return self._matrices[name].matrix.clone() if name in self._matrices else None

    def _with(self, **changes: Any) -> "StatisticalCSI":
        changed = object.__new__(StatisticalCSI)
        vars(changed).update(vars(self), **changes, _derived={})
        return changed

    def _checked_batch_shape(self) -> tuple[int, ...]:
        users = self.num_users
        limits.check_system(self.num_antennas, self.num_elements, users)
        expected: dict[str, tuple[int, ...]] = {
            name: (users,) * axes for name, axes in NUMBER_AXES.items()
        }
        found = {name: tuple(getattr(self, name).shape) for name in NUMBER_AXES}
        for name, correlation in self._matrices.items():
            size = self._matrices[name.removesuffix("_users")].size
            expected[name] = (users, size, size)[-MATRIX_AXES[name] :]
            found[name] = (*correlation.leading_shape, correlation.size, correlation.size)
            if name.endswith("_users"):
                limits.check_per_user(name, users, size)
        batches = {}
        for name, shape in found.items():
            if shape[1:] == expected[name] and shape != expected[name] and shape[0] > 0:
                batches[name] = shape[0]
            elif shape != expected[name]:
                raise InputError(
                    f"{name} has shape {shape}, but with {users} users in side it must be "
                    f"{expected[name]}, after an optional batch axis"
                )
        if len(set(batches.values())) > 1:
            sizes = ", ".join(f"{name} has {count}" for name, count in batches.items())
            raise InputError(f"the numbers of cases differ: {sizes}")
        return tuple(set(batches.values()))

    def _check_values(self) -> None:
        for name in GAINS:
            if (getattr(self, name) < 0).any():
                raise InputError(f"{name} is negative (decibels?); give linear gains, 10^(dB/10)")
        for name in POWERS:
            if (getattr(self, name) <= 0).any():
                raise InputError(f"{name} is not positive (decibels?); give it in watts")
        for name in LENGTHS:
            if (getattr(self, name) % 1 != 0).any():
                raise InputError(f"{name} must be a whole number of symbols")
        if (self.pilot_length < self.num_users).any():
            raise InputError(
                f"pilot_length is {self.pilot_length.min():g}, fewer pilots than the "
                f"{self.num_users} users; orthogonal pilots need one for each"
            )
        if (self.coherence_length <= self.pilot_length).any():
            raise InputError("coherence_length must exceed pilot_length, or no data is sent")


def checked_side(side: Iterable[str]) -> tuple[str, ...]:
    letters = list(side) if isinstance(side, Iterable) else [side]
    if not all(isinstance(letter, str) for letter in letters):
        raise InputError("side is numeric, which is ambiguous; write 't' or 'r' for each user")
    if not letters:
        raise InputError("side is empty; there must be at least one user")
    for letter in letters:
        if letter.lower() not in SIDES:
            raise InputError(f"side contains {str(letter)!r}; write 't' or 'r' for each user")
    return tuple(str(letter).lower() for letter in letters)


def checked_surface_shape(shape: Any, elements: int) -> tuple[int, int] | None:
    if shape is None:
        return None
    sizes = as_numbers("surface_shape", shape).flatten().tolist()
    if len(sizes) != 2 or min(sizes) < 1 or sizes[0] % 1 or sizes[0] * sizes[1] != elements:
        raise InputError(f"surface_shape {sizes} is not (rows, columns) of {elements} elements")
    return int(sizes[0]), int(sizes[1])


def correlations(csi: StatisticalCSI) -> dict[str, Correlation]:
    """The stored matrices by name; the per-user ones only where they were given."""
    return csi._matrices


def derived(csi: StatisticalCSI, key: Hashable, build: Callable[[], T]) -> T:
    """`build()`, computed once for these statistics and kept with them."""
    if key not in csi._derived:
        # A tensor made in inference mode could not take part in a later backward pass.
        with torch.inference_mode(False):
            csi._derived[key] = build()
    result: T = csi._derived[key]
    return result


def cases_of(csi: StatisticalCSI, part: slice) -> StatisticalCSI:
    """A slice of the cases; the same object, with all it has cached, if that is every case."""
    return csi if part == slice(0, csi.num_cases) or not csi.batch_shape else csi[part]


def each_case(csi: StatisticalCSI) -> Iterable[StatisticalCSI]:
    return (csi[index] for index in range(csi.num_cases)) if csi.batch_shape else (csi,)


def membership(side: Iterable[str]) -> Tensor:
    """`[2, K]`: 1 where user k is on that side. Row 0 transmits, row 1 reflects."""
    letters = tuple(side)
    return torch.tensor([[letter == s for letter in letters] for s in SIDES], dtype=torch.float64)
