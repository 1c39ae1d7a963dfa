"""An operator's decisions. Each is recorded with a name and a reason."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tickdex.engine.times import iso
from tickdex.service.cli.common import AnyIndex, Operator, Reason, WorkspacePath, operator_name
from tickdex.service.workspace.paths import existing

if TYPE_CHECKING:
    from tickdex.store.models import Action

Instrument = Annotated[str, typer.Argument(metavar="ID", help="The instrument or FX pair.")]


def accept_command(
    workspace: WorkspacePath, instrument: Instrument, reason: Reason, operator: Operator = None
) -> None:
    """Accept the tick that is held for an instrument.

    \b
    Example:
      tickdex accept my-indices ACME --reason "confirmed by the exchange"
    """
    _decide(workspace, "accept", instrument, operator, reason)


def reject_command(
    workspace: WorkspacePath, instrument: Instrument, reason: Reason, operator: Operator = None
) -> None:
    """Reject the tick that is held for an instrument.

    \b
    Example:
      tickdex reject my-indices ACME --reason "pence sent as pounds"
    """
    _decide(workspace, "reject", instrument, operator, reason)


def override_command(
    workspace: WorkspacePath,
    instrument: Instrument,
    price: Annotated[float, typer.Argument(metavar="PRICE", help="In the instrument's own currency.")],
    reason: Reason,
    operator: Operator = None,
) -> None:
    """Set an instrument's live price, until its next tick.

    \b
    Example:
      tickdex override my-indices ACME 41.25 --reason "the feed is down; price from the exchange"
    """
    _decide(workspace, "override", instrument, operator, reason, price)


def strike_command(
    workspace: WorkspacePath,
    instrument: Instrument,
    price: Annotated[float, typer.Argument(metavar="PRICE", help="The tick's price, as it was sent.")],
    reason: Reason,
    time: Annotated[str | None, typer.Option(help="The tick's time, if several have that price.")] = None,
    operator: Operator = None,
) -> None:
    """Strike a tick: the level, high and low are as if it had never come.

    \b
    Example:
      tickdex strike my-indices ACME 47.10 --reason "the exchange cancelled it"
    """
    _decide(workspace, "strike", instrument, operator, reason, price, time)


def disrupt_command(
    workspace: WorkspacePath, reason: Reason, index: AnyIndex = None, operator: Operator = None
) -> None:
    """Declare a market disruption: no new levels, and no close, until it ends.

    \b
    Example:
      tickdex disrupt my-indices --index MYIDX --reason "Xetra is down"
    """
    _decide(workspace, "disrupt", index or "", operator, reason)


def resume_command(
    workspace: WorkspacePath, reason: Reason, index: AnyIndex = None, operator: Operator = None
) -> None:
    """End a market disruption.

    \b
    Example:
      tickdex resume my-indices --index MYIDX --reason "Xetra trades again"
    """
    _decide(workspace, "resume", index or "", operator, reason)


def _decide(
    workspace: Path,
    action: "Action",
    subject: str,
    operator: str | None,
    reason: str,
    price: float | None = None,
    tick_time: str | None = None,
) -> None:
    from msgspec.structs import asdict

    from tickdex.service.cli import service_client
    from tickdex.store.models import Decision

    decision = Decision(0, action, subject, operator_name(operator), reason, price)

    def alone() -> Decision:
        from tickdex.service.closing import offline

        return offline.decide(workspace, decision)

    wanted = {key: value for key, value in asdict(decision).items() if key not in ("time", "tick_time")}
    wanted |= {"tick_time": tick_time} if tick_time else {}
    done = service_client.run_command(existing(workspace), "/api/decisions", wanted, Decision, alone)
    print(
        f"Recorded at {iso(done.time)}: {action} {subject or 'all indices'}, by {done.operator}.",
        file=sys.stderr,
    )
