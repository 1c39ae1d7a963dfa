"""Interest rates that stop, or that look like fractions."""

from collections.abc import Iterable, Iterator
from datetime import date, timedelta

import numpy as np

from tickdex.engine.data_checks.suspicion import Suspicion
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook

_LONGEST_GAP = timedelta(10)  # Golden Week and the Lunar New Year are shorter
# In percent. Real rates have been this low too, so it is only a warning.
_FRACTIONS_BELOW = 0.2


def doubts_about_rates(rulebooks: Iterable[Rulebook], market: Market) -> Iterator[Suspicion]:
    rates, starts = market.rates, dict[str, date]()
    for rulebook in rulebooks:
        if name := rulebook.exposure and rulebook.exposure.rate:
            starts[name] = min(rulebook.start_date, starts.get(name, date.max))
    for name, start in sorted(starts.items()):
        rows = rates.rows(name)
        days, values = list(map(date.fromordinal, rates.days[rows].tolist())), rates.close[rows]
        for day, following in zip(days, [*days[1:], market.last_day or start], strict=False):
            if following - day > _LONGEST_GAP and following > start:
                cause = f"the rate {name} stops on {day}, and is carried until {following}"
                first, origin = day + timedelta(1), rates.origin(name, day)
                yield Suspicion("stop", name, first, following, cause, "Add the missing rows.", origin)
        if days and 0 < (largest := np.abs(values).max()) < _FRACTIONS_BELOW:
            cause = f"the rate {name} is never beyond {largest:g}%, so it may be a fraction"
            remedy, origin = "Write 5.3% as 5.3, not 0.053.", rates.origin(name, days[0])
            yield Suspicion("fraction", name, days[0], days[-1], cause, remedy, origin)
