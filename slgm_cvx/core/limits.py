"""How large a request may be. One beyond these limits is refused before anything is allocated."""

import os

from slgm_cvx.core.messages import DataError, Remedy

MOST_CHANNELS = 5000
HIGHEST_ORDER = 1000
LONGEST_PERIOD = 100_000
MOST_RESAMPLES = 1_000_000
_VARIABLE = "SLGM_MEMORY_LIMIT_GB"
_DEFAULT_GIGABYTES = 16
# With fewer channels the ADMM is as quick as the L-BFGS descent solver. At a higher order, adding
# columns to the descent's factor G of the low-rank part L = GG* costs too much.
_WIDE_CHANNELS, _WIDE_ORDER = 80, 8
# With fewer frequencies per lag, the optimal L is seldom GG* for a G with lags 0 to the order.
_FREQUENCIES_PER_LAG = 5


class TooLarge(DataError):
    """A request would exceed the memory limit."""


def check_size(channels: int, order: int, period: int) -> None:
    """Refuse a solve that is too large."""
    for name, value, limit in (
        ("channels", channels, MOST_CHANNELS),
        ("order", order, HIGHEST_ORDER),
        ("period", period, LONGEST_PERIOD),
    ):
        if value > limit:
            raise ValueError(
                f"the limit on {name} is {limit}, and {value} is beyond it: {channels} channels "
                f"would need about {in_gigabytes(solve_bytes(channels, order, period))} of memory"
            )
    check_bytes(
        solve_bytes(channels, order, period),
        f"{channels} channels at order {order} and period {period}",
        "use fewer channels, or a lower order or period",
    )


def check_resamples(count: float, cause: str | Remedy) -> None:
    """Refuse too many resamples. `cause` names the parameter that asks for them."""
    if count > MOST_RESAMPLES:
        raise TooLarge(
            cause, f" asks for {count:,.0f} resamples, and the limit is {MOST_RESAMPLES:,}"
        )


def check_channels(count: int, spare: int = 0) -> None:
    """Refuse a table with too many channels, allowing for `spare` columns that are not channels."""
    if count > MOST_CHANNELS + spare:
        check_size(count, 0, 1)


def is_wide(channels: int, order: int) -> bool:
    """Whether the problem's size and order suit the L-BFGS descent, which then runs before ADMM."""
    return channels >= _WIDE_CHANNELS and 0 < order <= _WIDE_ORDER


def descent_suffices(channels: int, order: int, period: int) -> bool:
    """Whether the L-BFGS descent is expected to reach the tolerance without the ADMM."""
    return is_wide(channels, order) and period >= _FREQUENCIES_PER_LAG * order


def solve_bytes(channels: int, order: int, period: int) -> float:
    """The peak memory of the method that is expected to finish a solve."""
    if descent_suffices(channels, order, period):
        return channels**2 * (200.0 * (period // 2 + 1) + 150 * order)
    return admm_bytes(channels, order, period)


def admm_bytes(channels: int, order: int, period: int) -> float:
    """The ADMM's peak memory in bytes, estimated from benchmark measurements."""
    frequencies = period // 2 + 1
    if not order:
        return channels**2 * (284.0 + 16 * frequencies)
    # The second part is for the Fourier matrices, which matter at high orders.
    return channels**2 * (800.0 * frequencies + 500 * order) + order * (
        200.0 * frequencies + 250 * order
    )


def check_loading(size: float) -> None:
    """Refuse saved arrays of this many bytes, which are copied and checked as they are loaded."""
    check_bytes(3 * size, f"loading {in_gigabytes(size)} of arrays", "load a smaller file")


def check_bytes(needed: float, what: str, remedy: str) -> None:
    if needed > (limit := memory_limit()):
        raise TooLarge(
            f"{what} would need about {in_gigabytes(needed)} of memory, and the limit is "
            f"{limit / 1e9:g} GB: {remedy}, or raise {_VARIABLE}"
        )


def in_gigabytes(count: float) -> str:
    return f"{count / 1e9:,.0f} GB" if count >= 1e11 else f"{count / 1e9:.3g} GB"


def memory_limit() -> float:
    given = os.environ.get(_VARIABLE) or _DEFAULT_GIGABYTES
    try:
        if (gigabytes := float(given)) > 0:
            return 1e9 * gigabytes
    except ValueError:
        pass
    raise ValueError(f"{_VARIABLE} must be a positive number of gigabytes, not {given!r}")
