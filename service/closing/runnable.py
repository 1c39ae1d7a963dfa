"""A workspace in which no index can run is refused, before its state is touched."""

from tickdex.engine.errors import refuse
from tickdex.engine.formulas.base import NO_INPUTS
from tickdex.engine.formulas.dependencies import DependencyGraph
from tickdex.service.closing.faults import fault_of_start
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.service.workspace.rulebook_choice import choose_rulebooks
from tickdex.store.paths import StatePaths


def refuse_if_no_index(workspace: WorkspaceData) -> None:
    """With a record, an index may run on the rules and the opening that are stored there."""
    if StatePaths(workspace.path).record.exists():
        return
    choice = choose_rulebooks(workspace.files, workspace.market, {})
    graph = DependencyGraph(choice.rulebooks, workspace.market)
    for name in choice.rulebooks:
        formulas, failures = graph.bind_each(NO_INPUTS.levels, [name])
        if not (failures or any(map(fault_of_start, formulas.values()))):
            return
    refuse([*(fault.error for fault in workspace.market.faults), *choice.problems])
