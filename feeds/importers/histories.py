"""Add one instrument's closes, dividends and splits, so that the tables hold them as they were on the day."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from itertools import pairwise
from math import log, prod

import polars as pl
from msgspec import structs

from tickdex.engine.actions import Action
from tickdex.engine.errors import InputError, Origin, some
from tickdex.engine.fx import major
from tickdex.feeds.importers.adjustment import Segment, VendorAdjustment, places_of, scaled_amount
from tickdex.feeds.importers.contents import Choices, Dividend, Quotes, counted, span_of
from tickdex.feeds.importers.evidence import Evidence
from tickdex.feeds.importers.joints import rescaled_part, steps_at_joints
from tickdex.feeds.importers.merging import PAYMENTS, SHARE_CHANGES, Merger, size_of
from tickdex.feeds.importers.provenance import RAW, Basis, Provenance
from tickdex.feeds.tables.codes import contradicts

# Vendors adjust closes for these too, and list the factor as a split.
_LISTED_AS_SPLITS = ("spin_off", "other_stock", "rights")
_UNEXPLAINED_STEP = log(1.07)


@dataclass
class HistoryImport:
    name: str
    currency: str | None
    quotes: Quotes
    merger: Merger
    provenance: Provenance
    choices: Choices
    today: date

    def run(self) -> str:
        """Say what was added."""
        quotes = self.quotes
        bases = self._stored_bases()
        self._withdraw()
        closes = self.merger.closes(self.name)
        segments = _segments({day: closes[day] for day in bases if day in closes}, bases)
        own = {day: close for day, close in closes.items() if day not in bases}
        new = self._new_segment()
        splits = self._splits()
        replaced = set(new.closes) if new and self.choices.replace else set()
        evidence = Evidence(self.name, quotes, dict(own), splits, replaced)
        evidence.undo_splits(every := [*segments, new] if new else segments)
        self._restore_stored_dividends(segments, splits)
        dividends = self._raw_dividends(new, splits)
        counts = self._add_actions(dividends)
        evidence.undo_dividends(every, self._dividends(), own)
        for segment in segments:
            self._restore(segment)
            bases |= dict.fromkeys(segment.closes, segment.basis)
        if new:
            counts.insert(0, self._add_closes(new, bases))
        elif dividends and any(segment.basis.adjusted == "unknown" for segment in segments):
            quotes.notes.append("If the imported closes are adjusted for dividends, these would count twice.")
        self.provenance.set("closes", self.name, self.merger.imported_closes(self.name), bases)
        return ", ".join(counts) + ("" if new else f" of {self.name}")

    def _actions(self, types: Sequence[str]) -> list[Action]:
        return [
            action for action in self.merger.actions[self.name] if action.type in types and not action.index
        ]

    def _stored_bases(self) -> dict[date, Basis]:
        """Imported closes of which nothing is known are taken to agree with the actions that there are."""
        imported = self.merger.imported_closes(self.name)
        last = max(imported, default=date.min)
        settled = tuple(f"{action.date} split" for action in self._actions(SHARE_CHANGES))
        unknown = dict.fromkeys(imported, Basis("unknown", last, last, settled=settled))
        return unknown | self.provenance.of("closes", self.name, imported)

    def _basis(self, first: date, last: date, places: int = 2) -> Basis:
        quotes, stated = self.quotes, self.choices.downloaded
        if stated and stated < last and len(quotes.rows):
            cause = f"it has a close on {last}, so it was not downloaded on {stated}"
            raise InputError(cause, "Correct --downloaded.", Origin(quotes.file))
        # Copying a file may renew its date, but cannot make it older than the download.
        saved = quotes.saved if quotes.saved and quotes.saved >= last else date.max
        latest = stated or max(min(saved, self.today), last)
        listed = [*(quotes.splits or ()), *(each.day for each in quotes.dividends or ())] * bool(
            len(quotes.rows)
        )
        earliest = stated or max([last, *(day for day in listed if day <= latest)])
        adjusted = self.choices.adjusted or quotes.adjusted
        if adjusted == "none" or latest <= first:
            return RAW
        return Basis(adjusted, earliest, latest, bool(self.choices.adjusted), places=places)

    def _new_segment(self) -> Segment | None:
        rows = self.quotes.rows
        if rows.is_empty():
            return None
        closes = dict(zip(rows["date"].to_list(), rows["close"].to_list(), strict=True))
        return Segment(self._basis(min(closes), max(closes), places_of(rows["close"])), closes, is_new=True)

    def _withdraw(self) -> None:
        """Earlier imports, within the file's dates, that the vendor no longer has."""
        quotes = self.quotes
        paid, split = {each.day for each in quotes.dividends or ()}, set(quotes.splits or ())
        days = set(quotes.rows["date"].to_list())
        if not quotes.is_daily or not (covered := days or paid | split):
            return
        first, last = min(covered), max(covered)
        split -= {action.date for action in self._actions(_LISTED_AS_SPLITS)}
        listed = [(PAYMENTS, paid)] * (quotes.dividends is not None) + [(("split",), split)] * (
            quotes.splits is not None
        )
        actions = [
            action
            for types, dates in listed
            for action in self._actions(types)
            if first <= action.date <= last and action.date not in dates and self.merger.is_imported(action)
        ]
        closes = {
            day
            for day in self.merger.imported_days("prices", self.name) - days
            if days and first < day < last
        }
        gone = [f"the {each.type} of {each.date}" for each in actions] + [
            f"the close of {day}" for day in sorted(closes)
        ]
        if gone and not self.choices.replace:
            notes = quotes.warnings if actions else quotes.notes
            notes.append(
                f"The file lacks {some(gone)}, which an earlier import added for {self.name}; "
                "--replace removes that."
            )
        elif gone:
            quotes.notes.append(f"Removed {some(gone)}, which the file no longer has.")
            if actions:
                self.merger.withdraw_actions(actions)
            if closes:
                self.merger.withdraw_closes("prices", self.name, closes)

    def _splits(self) -> list[VendorAdjustment]:
        ratios: dict[date, Decimal] = defaultdict(lambda: Decimal(1))
        for action in self._actions(SHARE_CHANGES):
            ratios[action.date] *= size_of(action)
        others = {action.date for action in self._actions(_LISTED_AS_SPLITS)}
        for day, (new, old) in (self.quotes.splits or {}).items():
            if day in others or abs(ratios[day] * old / new - 1) > Decimal("0.001"):
                ratios[day] = new / old
        return [VendorAdjustment(day, "split", float(ratio)) for day, ratio in sorted(ratios.items())]

    def _dividends(self) -> list[VendorAdjustment]:
        """In the unit of the closes. One in another currency cannot be undone."""
        amounts: dict[date, float] = defaultdict(float)
        quoted, subunits = major(self.currency or "")
        for action in self._actions(PAYMENTS):
            currency, parts = major(action.currency or self.currency or "")
            if currency == quoted and action.amount:
                amounts[action.date] += float(action.amount) * subunits / parts
        return [VendorAdjustment(day, "dividend", amount) for day, amount in sorted(amounts.items())]

    def _raw_dividends(self, new: Segment | None, splits: Sequence[VendorAdjustment]) -> list[Dividend]:
        """A vendor adjusts its dividends for the splits for which it adjusts its closes."""
        dividends = self.quotes.dividends or []
        if not dividends:
            return []
        days = [each.day for each in dividends]
        basis = new.basis if new else self._basis(date.min, max(days))
        if new:
            on_first_day = [s for s in splits if s.day == new.first and basis.adjusted in ("splits", "all")]
            contained = [*new.undone, *on_first_day]
        else:
            contained = self._splits_in_dividends(basis, min(days), splits)
        raw = [
            each._replace(amount=scaled_amount(each.amount, _ratio_since(each.day, contained)))
            for each in dividends
        ]
        if not new:
            amounts = {action.date: float(size_of(action)) for action in self._imported_dividends()}
            settled = structs.replace(basis, settled=tuple(split.key for split in contained))
            bases = self.provenance.of("dividends", self.name, amounts)
            fresh = {
                each.day: float(each.amount)
                for each in raw
                if self.choices.replace or each.day not in amounts
            }
            self.provenance.set(
                "dividends", self.name, amounts | fresh, bases | dict.fromkeys(fresh, settled)
            )
        return raw

    def _splits_in_dividends(
        self, basis: Basis, first: date, splits: Sequence[VendorAdjustment]
    ) -> list[VendorAdjustment]:
        """Of dividends that came without closes. Such a list runs up to the day of its download."""
        found = [
            split for split in splits if first <= split.day <= basis.latest and split.key not in basis.settled
        ]
        if not found or basis.adjusted == "none":
            return []
        what = f"the dividends of {self.name} are adjusted for its split of {found[-1].day}"
        if basis.adjusted == "unknown":
            remedy = "Import them with --adjusted none or --adjusted splits."
            raise InputError(f"nothing tells whether {what}", remedy, Origin(self.quotes.file))
        if found[-1].day > basis.earliest:
            self.quotes.notes.append(f"It is a guess that {what}; --downloaded settles it.")
        return found

    def _imported_dividends(self) -> list[Action]:
        return list(filter(self.merger.is_imported, self._actions(PAYMENTS)))

    def _restore_stored_dividends(
        self, segments: Sequence[Segment], splits: Sequence[VendorAdjustment]
    ) -> None:
        if not splits or not (actions := self._imported_dividends()):
            return
        bases = self.provenance.of("dividends", self.name, {a.date: float(size_of(a)) for a in actions})
        if not self.quotes.rows.height and self.quotes.dividends:  # the file speaks for its own days
            actions = [a for a in actions if a.date not in {each.day for each in self.quotes.dividends}]
        changed: dict[date, list[Action]] = defaultdict(list)
        for action in actions:
            if basis := bases.get(action.date):
                contained = self._splits_in_dividends(basis, action.date, splits)
                bases[action.date] = structs.replace(
                    basis, settled=(*basis.settled, *(s.key for s in contained))
                )
            else:
                contained = [
                    split for segment in segments if action.date in segment.closes for split in segment.undone
                ]
            if (factor := _ratio_since(action.date, contained)) != 1:
                amount = scaled_amount(size_of(action), factor, slack=10)
                changed[action.date].append(replace(action, amount=amount, origin=Origin(self.quotes.file)))
                self.merger.withdraw_actions([action])
        for same_day in changed.values():
            self.merger.add_actions(same_day, self.quotes.file)
        self.quotes.notes[:] = dict.fromkeys(self.quotes.notes)
        amounts = {action.date: float(size_of(action)) for action in self._imported_dividends()}
        self.provenance.set("dividends", self.name, amounts, bases)

    def _add_actions(self, dividends: Sequence[Dividend]) -> list[str]:
        quotes, origin = self.quotes, Origin(self.quotes.file)
        by_day: dict[date, list[Action]] = defaultdict(list)
        for day, amount, currency, kind, sign in dividends:
            if sign and self.currency and contradicts(sign, self.currency):
                cause = f"the dividend of {day} is in {sign}, but {self.name} is listed in {self.currency}"
                raise InputError(cause, "Import the dividends by themselves, with --currency.", origin)
            other = None if currency == self.currency else currency
            by_day[day].append(Action(day, self.name, kind, amount, other, origin=origin))
        others = {action.date: action.type for action in self._actions(_LISTED_AS_SPLITS)}
        splits = []
        for day, (new, old) in (quotes.splits or {}).items():
            if day in others:
                quotes.notes.append(
                    f"Its split of {day} is the {others[day]} in the actions, and is not added."
                )
            else:
                splits.append([Action(day, self.name, "split", new=new, old=old, origin=origin)])
        counts = []
        for noun, groups in (("dividend", list(by_day.values())), ("split", splits)):
            if groups:
                added = sum(self.merger.add_actions(group, quotes.file) for group in groups)
                counts.append(f"{counted(sum(map(len, groups)), noun)} ({added} new)")
        return counts or ([] if len(quotes.rows) else ["no actions"])

    def _restore(self, segment: Segment) -> None:
        if days := [day for day in segment.closes if segment.factor(day) != 1]:
            rows = self.merger.rows("prices", self.name).filter(pl.col("date").is_in(days))
            self.merger.rewrite_closes(self.name, segment.restored(rows), self.quotes.file)
            self.quotes.notes.append(
                f"The earlier import's closes contained {_listed(segment)}: they are now as traded."
            )

    def _add_closes(self, new: Segment, bases: dict[date, Basis]) -> str:
        quotes = self.quotes
        stored = max((bases[day].error for day in new.closes if day in bases), default=0)
        error = new.basis.error + stored
        is_noisy = new.basis.adjusted == "all" or any(
            bases[day].adjusted == "all" for day in new.closes if day in bases
        )
        error += max(map(new.raw, (new.first, new.last))) * (1e-5 if is_noisy else 1e-6 if error else 0)
        rows, known = new.restored(quotes.rows), dict(self.merger.closes(self.name))
        fresh = self.merger.add_closes("prices", self.name, rows, quotes.file, error)
        may_hide_splits = new.basis.adjusted in ("splits", "all") and quotes.splits is None
        closes_now = dict(rows.select("date", "close").iter_rows())
        actions = [action.date for action in self.merger.actions[self.name]]
        if self.choices.replace:
            quotes.warnings += rescaled_part(self.name, known, closes_now, error)
        if may_hide_splits:
            quotes.warnings += steps_at_joints(self.name, known, closes_now, actions)
        # What the user states also holds for the same closes from an earlier import.
        restated = self.choices.adjusted or self.choices.downloaded
        same = [day for day in new.closes if restated and bases.get(day, RAW) != RAW]
        bases |= dict.fromkeys([*fresh, *same], new.basis)
        if min(fresh, default=date.min) >= new.basis.latest:  # no action comes between a day and itself
            bases |= dict.fromkeys(fresh, RAW)
        self._explain(new, fresh)
        closes = counted(len(new.closes), "close")
        currency = f" in {self.currency}" if self.currency else ""
        return f"{closes} of {self.name}{currency}, {span_of(quotes.rows)} ({len(fresh):,} new)"

    def _explain(self, new: Segment, fresh: Sequence[date]) -> None:
        quotes, adjusted = self.quotes, new.basis.adjusted
        paid = [a for a in self._actions(PAYMENTS) if min(fresh, default=date.max) < a.date <= new.last]
        if new.undone:
            quotes.notes.append(
                f"The closes contained {_listed(new)}, now undone: the tables hold them as traded."
            )
        if adjusted == "unknown" and paid and quotes.may_hide_dividends:
            cause = f"nothing tells whether these closes are adjusted for the dividend of {paid[0].date}"
            cause += ", which would then count twice"
            raise InputError(cause, "Say which with --adjusted none, splits or all.", Origin(quotes.file))
        if adjusted == "unknown" and not quotes.adjusted_closes:
            twice = " If for dividends, those in the actions would count twice." if paid else ""
            quotes.notes.append(
                f"The file does not say what its closes are adjusted for; --adjusted does.{twice}"
            )
        elif adjusted == "all" and any(f"{each.date} dividend" not in new.basis.settled for each in paid):
            quotes.warnings.append(
                f"The closes of {self.name} contain dividends in another currency: "
                "a net or gross index would count them twice."
            )
        elif adjusted == "all" and quotes.dividends is None:
            quotes.notes.append(
                "The closes are adjusted for dividends. "
                "Those that the actions lack stay in, and make a price index too high."
            )
        elif adjusted == "splits" and quotes.splits is None:
            quotes.notes.append(
                "The closes are adjusted for splits. "
                "Those that the actions lack stay in, which changes no return within this file."
            )
        self._point_out_steps()

    def _point_out_steps(self) -> None:
        """Where the adjusted column parts from the closes, the vendor knows of an action."""
        adjusted, known = self.quotes.adjusted_closes, {a.date for a in self.merger.actions[self.name]}
        ratios = (
            [
                (day, close / adjusted[day])
                for day, close in self.quotes.rows.select("date", "close").rows()
                if day in adjusted
            ]
            if adjusted
            else []
        )
        days = [
            str(b[0])
            for a, b in pairwise(ratios)
            if abs(log(a[1] / b[1])) > _UNEXPLAINED_STEP and b[0] not in known
        ]
        if days:
            self.quotes.warnings.append(
                f"The adjusted column shows a split or a large payment of {self.name} on {some(days)}, "
                "which the actions lack."
            )


def _segments(closes: Mapping[date, float], bases: Mapping[date, Basis]) -> list[Segment]:
    grouped: dict[Basis, dict[date, float]] = defaultdict(dict)
    for day in sorted(closes):
        grouped[bases[day]][day] = closes[day]
    return [Segment(basis, own) for basis, own in grouped.items()]


def _ratio_since(day: date, splits: Sequence[VendorAdjustment]) -> float:
    """A dividend on the day of a split is paid first, on the old shares."""
    return prod(split.size for split in splits if split.kind == "split" and split.day >= day)


def _listed(segment: Segment) -> str:
    splits = [str(each.day) for each in sorted(segment.undone) if each.kind == "split"]
    dividends = len(segment.undone) - len(splits)
    return " and ".join(
        [f"the split of {some(splits)}"] * bool(splits) + [counted(dividends, "dividend")] * bool(dividends)
    )
