"""The command line. Each command imports what it needs when it runs, so that --help stays quick."""

import gc
import logging
import os
import sys
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from tickdex.engine.errors import InputError, TickdexError

# By task, each command and its module, in the order of --help.
_TASKS = {
    "Get started": {"demo": "demo_init", "init": "demo_init"},
    "Bring in data": {"import": "importing", "fetch": "fetching", "check": "calculate"},
    "Design an index": {
        "history": "calculate",
        "report": "factsheet",
        "select": "selection",
        "schedule": "selection",
        "replay": "calculate",
    },
    "Run the service": {"run": "run", "status": "status", "backup": "closes"},
    "Close the day": {"close": "closes", "approve": "closes", "restate": "closes", "levels": "closes"},
    "Intervene in the day": dict.fromkeys(
        ("accept", "reject", "override", "strike", "disrupt", "resume"), "decisions"
    ),
    "Account for a level": {
        "explain": "reports",
        "composition": "reports",
        "reconcile": "reports",
        "ticks": "audit",
        "decisions": "audit",
    },
}
_COMMANDS = {name: module for commands in _TASKS.values() for name, module in commands.items()}
# Imports and tables make many objects and little garbage, which Python would look for every 700.
_YOUNG_OBJECTS = 20_000


class _ByTask(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """Each command's first paragraph is wrapped, where the default would cut it short."""
        width = max(map(len, self.commands))
        for task, names in _TASKS.items():
            summaries = ((self.commands[name].help or "").partition("\n\n")[0] for name in names)
            with formatter.section(task):
                formatter.write_dl(
                    [(name.ljust(width), text) for name, text in zip(names, summaries, strict=True)]
                )


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"tickdex {version('tickdex')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Those that come before a command."""


def build() -> typer.Typer:
    app = typer.Typer(
        name="tickdex",
        cls=_ByTask,
        epilog="`tickdex COMMAND --help` gives a command's options, and an example.",
        help="Calculate indices from trades and FX quotes, live or over history.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    for name, module in _COMMANDS.items():
        commands = import_module(f"{__name__}.{module}")
        app.command(name)(getattr(commands, f"{name.replace('-', '_')}_command"))
    return app


class _CurrentStderr:
    """A progress bar or a live table replaces `sys.stderr`, to print messages above itself."""

    def write(self, text: str) -> None:
        sys.stderr.write(text)

    def flush(self) -> None:
        sys.stderr.flush()


def main() -> None:
    gc.set_threshold(_YOUNG_OBJECTS)
    logging.basicConfig(format="%(levelname)s: %(message)s", level=logging.WARNING, stream=_CurrentStderr())
    logging.addLevelName(logging.WARNING, "warning")
    logging.addLevelName(logging.ERROR, "error")
    logging.addLevelName(logging.INFO, "info")
    logging.getLogger("tickdex.engine.jit").setLevel(logging.INFO)  # it says when it compiles
    logging.getLogger("mqtt").disabled = True  # aiomqtt's; whoever uses it reports in one line
    try:
        build()()
    except BrokenPipeError:
        # The reader, such as `head`, has had enough; Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (TickdexError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
