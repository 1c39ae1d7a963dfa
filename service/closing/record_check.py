"""For `tickdex check`: is the record whole, and do the tables still give it?"""

import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from datetime import date

from tickdex.engine.errors import InputError
from tickdex.service.closing.disagreements import Disagreement, RecordComparison, summary
from tickdex.service.closing.future_rows import latest_date, without_future_rows
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.service.workspace.rulebook_choice import choose_rulebooks
from tickdex.store.record import Record


def check_record(
    workspace: WorkspaceData, progress: Callable[[int, int], None]
) -> tuple[list[InputError], list[str]]:
    """Errors, and warnings."""
    if workspace.rulebook_set is None:  # some rows are bad, so compare with the others, as the service does
        with suppress(InputError):
            workspace = WorkspaceData.for_service(workspace.path)
            rulebooks = choose_rulebooks(workspace.files, workspace.market, {}).rulebooks
            workspace = replace(workspace, rulebooks=rulebooks)
    market, warnings = without_future_rows(workspace.market, latest_date(time.time_ns(), workspace))
    workspace = replace(workspace, market=market)
    try:
        if (record := Record.existing(workspace.path)) is None:
            return [], warnings
        with closing(record):
            if damage := record.verify():
                return damage, warnings
            for done, index in enumerate(workspace.rulebooks):
                progress(done, len(workspace.rulebooks))
                found = disagreements(workspace, record, index)
                warnings += [summary(workspace, index, found)] if found else []
    except InputError as error:
        return [error], warnings
    return [], warnings


def disagreements(workspace: WorkspaceData, record: Record | None, index: str) -> dict[date, Disagreement]:
    """The recorded days of one index that the tables no longer give."""
    if record is None:
        return {}
    comparison = RecordComparison(workspace, record, index)
    return {each.day: one for each in record.closes(index) if (one := comparison.disagreement(each.day))}
