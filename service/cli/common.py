"""Arguments and output that commands share."""

import getpass
import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Annotated, Any, TextIO

import typer

from tickdex.engine.errors import InputError, Origin


def _date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a date. Write it like 2024-01-31.") from None


def date_option(flag: str, help: str) -> Any:
    return typer.Option(flag, parser=_date, metavar="DATE", help=help)


WorkspacePath = Annotated[Path, typer.Argument(metavar="WS", help="The workspace folder.")]
OneIndex = Annotated[str, typer.Option("--index", metavar="ID", help="The index.")]
AnyIndex = Annotated[str | None, typer.Option("--index", metavar="ID", help="Only this index.")]
OutFile = Annotated[Path | None, typer.Option("--out", metavar="FILE", help="Write here, not to the screen.")]
AsJson = Annotated[bool, typer.Option("--json", help="Write JSON.")]
Reason = Annotated[str, typer.Option("--reason", metavar="TEXT", help="Why; this is recorded.")]
Operator = Annotated[str | None, typer.Option("--by", metavar="NAME", help="Who decides [your login name].")]


def operator_name(given: str | None) -> str:
    if given is not None:
        return given
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return ""


def next_steps(heading: str, *commands: Sequence[object]) -> None:
    """Only on a terminal, so that what scripts read stays as it is."""
    if sys.stderr.isatty():
        sys.stdout.flush()
        lines = (f"  tickdex {shlex.join(map(str, command))}" for command in commands)
        print(f"\n{heading}", *lines, sep="\n", file=sys.stderr)


@contextmanager
def output(path: Path | None) -> Iterator[TextIO]:
    """Standard output, or a file that appears only once it is complete."""
    if path is None or str(path) == "-":
        yield sys.stdout
        return
    in_place = path.is_symlink() or (path.exists() and not path.is_file())  # such as /dev/null
    partial = path if in_place else path.with_name(f".{path.name}.partial")
    try:
        file = partial.open("w", encoding="utf-8", newline="")
    except OSError as error:
        cause = f"cannot be written ({error.strerror})"
        raise InputError(cause, "Give --out a file in a folder that exists.", Origin(str(path))) from None
    try:
        with file:
            yield file
        if not in_place:
            partial.replace(path)
    finally:
        if not in_place:
            partial.unlink(missing_ok=True)


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, to be told how much of how much is done."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
