"""The rulebook's [schedule], [selection] and [weighting]."""

from tickdex.engine.schema import Section


class Schedule(Section, frozen=True):
    pass


class Selection(Section, frozen=True):
    pass


class Weighting(Section, frozen=True):
    pass
