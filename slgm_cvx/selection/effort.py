"""A rough forecast of how long a fit takes, so that a request of hours is known at once."""

from slgm_cvx.core.messages import Message, Remedy
from slgm_cvx.core.problem import default_period
from slgm_cvx.selection.settings import SelectionSettings

# A default fit takes about this long for each m³ at each frequency.
_SECONDS_PER_OPERATION = 3e-7
# A resample takes about this share of the time of a default fit.
_RESAMPLE_EFFORT = 0.05
# The order that the first forecast of the time assumes, before the order is chosen.
USUAL_ORDER = 2


def expected_seconds(channels: int, order: int, settings: SelectionSettings, jobs: int) -> float:
    """The fit's time on the machine of docs/performance.md, to a factor of about three.

    Where the descent suits a wide fit, it takes about a sixth of this.
    """
    period = settings.solver.period or default_period(order)
    # At order 0 there is one real matrix, which takes a quarter of the work of a complex one.
    matrices = period // 2 + 1 if order else 1 / 4
    # Small matrices cost more for each operation, and Python's overhead is the same for all.
    plain = 0.5 + _SECONDS_PER_OPERATION * matrices * channels**2 * (channels + 200)
    repeats = settings.n_bootstrap * _RESAMPLE_EFFORT
    if settings.criterion != "auto":
        folds = settings.n_folds if settings.criterion == "cv" else 1
        repeats += folds * (settings.n_penalties + 2)
    return plain * (1 + repeats / jobs)


def effort_warning(channels: int, order: int, settings: SelectionSettings, jobs: int) -> str | None:
    """A warning, with what would shorten the fit, if it may take an hour or more."""
    hours = expected_seconds(channels, order, settings, jobs) / 3600
    if hours < 1:
        return None
    remedies = {
        Message("fewer channels (", Remedy("channels"), ")"): True,
        Message("a lower ", Remedy("order"), " or ", Remedy("max_order")): order > 0,
        Message("a shorter ", Remedy("period")): (settings.solver.period or 0)
        > default_period(order),
        Message(Remedy("n_latent", 0)): settings.fixed_latent != 0,
        Message("a lower ", Remedy("n_bootstrap")): settings.n_bootstrap > 0,
        Message(Remedy("criterion", "auto")): settings.criterion != "auto",
        Message("a higher ", Remedy("n_jobs")): settings.n_bootstrap > 0
        or settings.criterion == "cv",
    }
    return Message(
        f"with {channels} channels at order {order}, this fit may take about {hours:,.0f} h. It is "
        "shorter with ",
        Message.joined(", ", (one for one, helps in remedies.items() if helps)),
    )
