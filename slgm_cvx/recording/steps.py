"""The steps that the fit takes by itself, as they are reported and turned off."""

from dataclasses import dataclass, field

from slgm_cvx.core.messages import Message, Remedy

#: In the order in which they are considered. docs/preparation.md describes each.
STEPS = (
    *("counters", "codes", "constants", "outages", "held", "interpolated", "shares", "growth"),
    *("copies", "scales", "ends", "jumps", "outliers", "skew", "trend", "drift", "cycles"),
    *("response", "reference", "band", "shocks"),
)


@dataclass(frozen=True)
class Step:
    """A step that was taken, the channels that called for it, and a sentence for the user."""

    name: str
    channels: list[str | int]
    description: str


@dataclass
class StepLog:
    """The steps that are `disabled`, and those that have been `taken` so far."""

    disabled: tuple[str, ...] = ()
    taken: list[Step] = field(default_factory=list)

    def allows(self, name: str) -> bool:
        return name not in self.disabled

    def add(self, name: str, channels: list[str | int], description: str) -> None:
        self.taken.append(Step(name, channels, description))

    def messages(self) -> list[str]:
        return [
            Message(
                f"{step.description}; ",
                Remedy("disable", [*self.disabled, step.name]),
                " turns this off",
            )
            for step in self.taken
        ]
