"""Which rules each index runs on, when some rulebook files are broken."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date, timedelta

from tickdex.engine.errors import InputError
from tickdex.engine.formulas.dependencies import DependencyGraph
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook
from tickdex.feeds.rulebooks import RulebookSet
from tickdex.service.workspace.loader import invalid_rulebooks
from tickdex.store.models import rulebook_of
from tickdex.store.record import Record

# An index that the record has not rolled for this long, while it has others, was retired on purpose.
RETIRED_AFTER = timedelta(days=7)


@dataclass
class RulebookChoice:
    rulebooks: dict[str, Rulebook]
    problems: list[InputError]  # of the files that are not used
    # Running indices whose rules no longer fit the tables. They stay, but record no close.
    blocked: dict[str, InputError] = field(default_factory=dict)
    outdated: set[str] = field(default_factory=set)  # the indices that keep their earlier rules


def choose_rulebooks(files: RulebookSet, market: Market, running: Mapping[str, Rulebook]) -> RulebookChoice:
    """An index whose file is broken keeps the rules that it is `running` on. A new one is left out."""
    # A file that does not say whose it is may be any index's, so while there is one, none is removed.
    outdated = {n for n in running if n not in files.rulebooks and (files.has_unnamed or n in files.broken)}
    choice = RulebookChoice(
        {**{n: running[n] for n in sorted(outdated)}, **files.rulebooks}, list(files.problems)
    )
    choice.outdated, unchecked = outdated, files.files
    while unchecked:
        before = DependencyGraph(dict(choice.rulebooks), market)
        changed = set()
        for name, error in invalid_rulebooks(
            replace(files, rulebooks=dict(before.rulebooks), files=unchecked), market
        ):
            if name in running and running[name].text == choice.rulebooks[name].text:
                lost = (f.error for f in market.faults if f.table == "compositions" and f.concerns(name))
                choice.blocked[name] = next(lost, error)
                continue
            choice.problems.append(error)
            changed.add(name)
            del choice.rulebooks[name]
            if name in running:
                choice.rulebooks[name] = running[name]
                choice.outdated.add(name)
        # What stands on an index that was left out or put back must be checked again.
        unchecked = {
            name: chain
            for name, chain in (files.files.items() if changed else ())
            if name in choice.rulebooks and name not in changed and changed & set(before.inputs(name))
        }
        choice.blocked = {name: error for name, error in choice.blocked.items() if name not in unchecked}
    return choice


def recorded_rulebooks(
    record: Record, files: Mapping[str, Rulebook] = {}
) -> dict[str, tuple[date, Rulebook]]:
    """The indices that ran when the record was last written, each with its next day and its rules."""
    openings = record.next_openings()
    oldest = max((day for day, _ in openings.values()), default=date.max) - RETIRED_AFTER
    return {
        name: (day, files[name] if name in files and files[name].text == rules else rulebook_of(rules))
        for name, (day, rules) in openings.items()
        if day >= oldest
    }
