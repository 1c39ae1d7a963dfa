"""Variants that share one index's compositions, whether those are supplied or selected."""

from collections.abc import Container, Mapping

from msgspec.structs import replace

from tickdex.engine.rulebook import Identifiers, Rulebook
from tickdex.engine.schema import BadKey

_KEY = ("compositions",)


def as_variant(rulebook: Rulebook, others: Mapping[str, Rulebook], broken: Container[str]) -> Rulebook:
    """With the review of the index that it names, so that its rules are complete by themselves."""
    chain, name = [rulebook.id], rulebook.compositions or ""
    while name in others and (further := others[name].compositions or name) != name:
        if name in chain:
            raise BadKey(
                _KEY, f"{' shares with '.join([*chain, name])}, in a circle", "Name one that has its own."
            )
        chain, name = [*chain, name], further
    if name in broken:
        raise BadKey(_KEY, f"the rulebook of {name} cannot be used", "Correct that one first.")
    source, variant = others.get(name), replace(rulebook, compositions=name)
    if source is None or source is rulebook:  # a name in the compositions table needs no rulebook
        return variant
    if (source.formula == "bond") != (rulebook.formula == "bond"):
        raise BadKey(_KEY, f"{name} holds another kind of instrument", "Name an index of the same kind.")
    if source.selection and source.start_date != rulebook.start_date:
        cause = f"{name} selects by its past members, so a variant cannot begin on another day"
        raise BadKey(("start_date",), cause, f"Start on {source.start_date}.")
    schedule = source.schedule and replace(
        source.schedule, calendar=source.schedule.calendar or source.calendar
    )
    if source.selection is None:
        return _checked(
            replace(
                variant,
                members=rulebook.members
                or (source.members if source.start_date == rulebook.start_date else ()),
                schedule=rulebook.schedule or schedule,
                weighting=rulebook.weighting or (None if rulebook.schedule else source.weighting),
            )
        )
    for key in ("schedule", "selection", "weighting"):
        if getattr(rulebook, key) not in (None, getattr(source, key)):
            raise BadKey(
                (key,), f"this index selects as {name} does, so its [{key}] would not count", "Remove it."
            )
    essentials = replace(source, name="", identifiers=Identifiers(), hours=None, fee=None, end_date=None)
    review = {"selection": source.selection, "weighting": source.weighting, "members": source.members}
    return _checked(replace(variant, schedule=schedule, selected_as=essentials, **review))


def _checked(rulebook: Rulebook) -> Rulebook:
    rulebook.__post_init__()
    return rulebook
