"""The dates of a recording: how they are written, and which come next."""

import pandas as pd

#: So many of a recording's last dates show how it goes on.
RECENT_DATES = 30


def date_texts(dates: pd.DatetimeIndex, among: pd.DatetimeIndex | None = None) -> list[str]:
    """In ISO's form, with a time of day only as fine as those `among` the dates need it."""
    among = dates if among is None else among
    forms = {"D": "%Y-%m-%d", "min": "%Y-%m-%d %H:%M", "s": "%Y-%m-%d %H:%M:%S"}
    local = among.tz_localize(None)
    form = next((text for unit, text in forms.items() if (local == local.floor(unit)).all()), "")
    return list(dates.strftime(form or "%Y-%m-%d %H:%M:%S.%f"))


def following_dates(recent: pd.DatetimeIndex, steps: int) -> pd.DatetimeIndex | None:
    """The dates of the next steps, or None if the `recent` ones do not advance.

    Business days go on from Monday to Friday, since the holidays to come are not known.
    """
    if len(recent) < 2 or (usual := recent.to_series().diff().median()) <= pd.Timedelta(0):
        return None
    days, last = usual / pd.Timedelta(days=1), recent[-1]
    if (months := round(days / 30.44)) and abs(days / months - 30.44) < 2.5:
        later = pd.DatetimeIndex(
            [last + pd.DateOffset(months=months * n) for n in range(1, steps + 1)]
        )
        return later + pd.offsets.MonthEnd(0) if recent.is_month_end.all() else later
    step: pd.Timedelta | pd.offsets.BaseOffset = usual
    if days == 1 and len(recent) > 5 and (recent.day_of_week < 5).all():
        step = pd.offsets.BusinessDay()
    elif days % 1 == 0:  # a day keeps its hour when summer time begins
        step = pd.DateOffset(days=int(days))
    return pd.date_range(last, periods=steps + 1, freq=step, unit="us")[1:]


def is_chronological(dates: pd.DatetimeIndex) -> bool:
    """Whether they could label an axis. Those of several subjects often start again."""
    return bool(dates.is_monotonic_increasing and dates[0] < dates[-1])
