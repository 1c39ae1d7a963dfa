"""Run a selection's steps over the candidates, and record why each one is removed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from tickdex.engine.conditions import Rank
from tickdex.engine.errors import InputError
from tickdex.engine.review_rules import Fallback, Filter, Merge, OnePer, Require, Step, TakeAll, Top, TopUp
from tickdex.engine.selection.fields import CandidateFields, Value, shown
from tickdex.engine.selection.ranking import misses, plain, ranked


class Removal(NamedTuple):
    """The step that removed a candidate, the candidate's value, and what the step asked for."""

    step: str
    field: str
    value: Value
    threshold: str

    def __str__(self) -> str:
        return f"{self.step}: {self.field} is {shown(self.value)}; needed {self.threshold}"


class Pool:
    """The remaining candidates. `whole` is set when a `take_all` step finds so few that all are taken."""

    def __init__(self, fields: CandidateFields, names: list[str], removed: dict[str, Removal]) -> None:
        self.fields = fields
        self.names = names
        self.removed = removed
        self.whole = False
        self.ranking: list[str] = []  # of the last `top` step
        self.notes: dict[str, str] = {}  # why a buffer kept a name
        self._label = "the candidate checks"
        self._after_step: dict[str, list[str]] = {}
        self._runners_up: list[str] = []

    def run(self, steps: Sequence[Step]) -> None:
        emptied_by = self._label
        for number, step in enumerate(steps, 1):
            self._label = f"step {number} ({step.name or type(step).__struct_config__.tag})"
            emptied_by = self._label if self.names else emptied_by
            self.fields.pool = self.names
            self._take(step)
            self._after_step[step.name] = self.names
            if self.whole:
                break
        self.fields.pool = self.names
        if not self.names:
            raise self._too_few(f"the pool is empty after {emptied_by}")

    def _take(self, step: Step) -> None:
        match step:
            case Filter():
                self._filter(step)
            case OnePer():
                self._one_per(step)
            case Top():
                self.ranking = self._top(step.count, step.by, step.enter, step.stay)
            case TopUp():
                self._top_up(step)
            case Fallback() if len(self.names) < step.count:
                self._restore(self._after_step[step.to])
                self._top(step.count, step.by)
            case Require() if len(self.names) < step.count:
                size = f"has only {len(self.names)}" if self.names else "is empty"
                raise self._too_few(f"the pool {size}, and {self._label} requires {step.count} names")
            case TakeAll():
                self.whole = len(self.names) < step.below
            case Merge():
                self._merge(step)

    def _too_few(self, cause: str) -> InputError:
        by_step: dict[str, list[str]] = {}
        for name, removal in self.removed.items():
            by_step.setdefault(removal.step, []).append(name)
        if most := max(by_step.values(), key=len, default=None):
            cause += f"; {len(most)} fell out like {most[0]} at {self.removed[most[0]]}"
        remedy = f"Check the tables up to the selection day {self.fields.day}, or supply a composition."
        return InputError(cause, remedy)

    def _remove(self, reasons: dict[str, tuple[str, Value, str]]) -> None:
        self.removed |= {name: Removal(self._label, *reason) for name, reason in reasons.items()}
        self.names = [name for name in self.names if name not in reasons]

    def _restore(self, names: list[str]) -> None:
        self.names = list(dict.fromkeys([*self.names, *names]))
        for name in names:
            self.removed.pop(name, None)

    def _filter(self, step: Filter) -> None:
        names = self.names
        for condition in step.when:
            exempt = misses(condition, self.fields, names)
            names = [name for name in names if name not in exempt]
        failed = misses(step, self.fields, names)
        self._remove({name: (step.field, miss.value, miss.wanted) for name, miss in failed.items()})

    def _one_per(self, step: OnePer) -> None:
        first, *others = (self.fields.values(field, self.names) for field in step.group)
        groups: dict[tuple[Any, ...], list[str]] = {}
        for name in self.names:
            key = (name if first[name] is None else first[name], *(column[name] for column in others))
            groups.setdefault(tuple(map(plain, key)), []).append(name)
        field = step.by[0].key if step.by else "id"
        reasons = {}
        for group in (group for group in groups.values() if len(group) > 1):
            kept: list[str] = []
            for name in ranked(step.by, self.fields, group):
                rival = next((other for other in kept if not self._linked(step, name, other)), None)
                if rival is None:
                    kept.append(name)
                    continue
                alike = f"{shown(self.fields.value(field, rival))}; the same {', '.join(step.group)}"
                reasons[name] = (field, self.fields.value(field, name), f"to beat {rival} ({alike})")
        self._remove(reasons)

    def _linked(self, step: OnePer, one: str, other: str) -> bool:
        if step.unless_linked is None:
            return False
        links = self.fields.values(step.unless_linked, [one, other])
        return _id(links[one]) == other or _id(links[other]) == one

    def _top(
        self, count: int, by: Sequence[Rank], enter: int | None = None, stay: int | None = None
    ) -> list[str]:
        """Gives the whole ranking."""
        field = by[0].key
        values = self.fields.values(field, self.names)
        self._remove({name: (field, None, "a value") for name in self.names if values[name] is None})
        order = self.names = ranked(by, self.fields, self.names)
        buffered = order[enter:stay] if stay else []
        members = [name for name in buffered if self.fields.value("member", name)]
        taken = set(list(dict.fromkeys([*order[:enter], *members, *order]))[:count])
        self._runners_up, reasons = [name for name in order if name not in taken], {}
        for rank, name in enumerate(order, 1):
            if rank > count and name in taken:
                self.notes[name] = f"kept at rank {rank} by the buffer to {stay} of {self._label}"
            elif name not in taken and rank <= count:
                reasons[name] = (
                    field,
                    values[name],
                    f"a rank within {enter}, as members fill the rest; its rank is {rank}",
                )
            elif name not in taken:
                last = order[count - 1]
                cut = f"a rank within {count}, which ends with {last} at {shown(values[last])}"
                reasons[name] = (field, values[name], f"{cut}; its rank is {rank}")
        self._remove(reasons)
        return order

    def _top_up(self, step: TopUp) -> None:
        values = self.fields.values(step.having, self.names)
        short = step.count - sum(values[name] is not None for name in self.names)
        if short > 0:
            values = self.fields.values(step.having, self._runners_up)
            self._restore([name for name in self._runners_up if values[name] is not None][:short])

    def _merge(self, step: Merge) -> None:
        """Merge tranches into their parents.

        One that was removed earlier, say for lack of a price, still counts.
        """
        fields = self.fields
        everyone = [*self.names, *(name for name, why in self.removed.items() if why.field != "exit")]
        links = fields.values(step.into, everyone)
        linked = [name for name in everyone if links[name] is not None]
        pending = misses(step.due, fields, linked)
        due = {name: _id(links[name]) for name in linked if name not in pending}
        for name in due:
            chain = [name]
            while chain[-1] in due:
                if due[chain[-1]] in chain or due[chain[-1]] not in fields.market.instruments:
                    cause = (
                        f"the {step.into} of {chain[-1]}, {due[chain[-1]]}, is unknown or leads back to it"
                    )
                    origin = fields.market.instruments[chain[-1]].origin
                    raise InputError(cause, "Give the id of the original issue.", origin)
                chain.append(due[chain[-1]])
            if chain[-1] in self.names and fields.value(step.add, chain[-1]) is not None:
                fields.add_to(step.add, chain[-1], name)
        wanted = f"a day after {fields.rebalance_day}; it has merged into"
        self._remove({name: (step.on, fields.value(step.on, name), f"{wanted} {due[name]}") for name in due})


def _id(cell: Value) -> str:
    """A cell as an id, even if its column was parsed as numbers."""
    return "" if cell is None else shown(cell)
