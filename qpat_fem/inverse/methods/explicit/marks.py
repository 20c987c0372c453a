"""Why a place is left without a value."""

from enum import IntEnum

#: A signal must be this many times its error, or it is lost in noise: a quotient then errs by 25%.
CERTAINTY = 4


class Mark(IntEnum):
    """Zero for a place that has a value. The names are the reasons that a result reports."""

    NONE = 0
    UNLIT = 1
    UNMEASURED = 2
    BEHIND_UNMEASURED = 3
    ENERGY_EXHAUSTED = 4
    LOST_IN_NOISE = 5

    @property
    def reason(self) -> str:
        return self.name.lower().replace("_", " ")
