"""The command line. Each command imports what it needs when it runs, so that --help stays quick."""

import gc
import logging
import os
import sys
from importlib import import_module

import typer

from tickdex.engine.errors import InputError, TickdexError

# Each command and its module, in the order of --help.
_COMMANDS = {
    "demo": "demo_init",
    "init": "demo_init",
    "import": "importing",
    "check": "calculate",
    "history": "calculate",
    "replay": "calculate",
    "run": "run",
    "status": "status",
    "close": "closes",
    "approve": "closes",
    "levels": "closes",
    "restate": "closes",
    "backup": "closes",
    "accept": "decisions",
    "reject": "decisions",
    "override": "decisions",
    "strike": "decisions",
    "disrupt": "decisions",
    "resume": "decisions",
    "decisions": "audit",
    "ticks": "audit",
    "select": "selection",
    "schedule": "selection",
    "composition": "reports",
    "explain": "reports",
    "reconcile": "reports",
}
# Imports and tables make many objects and little garbage, which Python would look for every 700.
_YOUNG_OBJECTS = 20_000


def build() -> typer.Typer:
    app = typer.Typer(
        name="tickdex",
        help="Calculate indices from trades and FX quotes, live or over history.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(lambda: None)
    for name, module in _COMMANDS.items():
        commands = import_module(f"{__name__}.{module}")
        app.command(name)(getattr(commands, f"{name.replace('-', '_')}_command"))
    return app


def main() -> None:
    gc.set_threshold(_YOUNG_OBJECTS)
    logging.basicConfig(format="%(levelname)s: %(message)s", level=logging.WARNING)
    logging.addLevelName(logging.WARNING, "warning")
    logging.addLevelName(logging.ERROR, "error")
    logging.addLevelName(logging.INFO, "info")
    logging.getLogger("mqtt").disabled = True  # aiomqtt's; whoever uses it reports in one line
    try:
        build()()
    except BrokenPipeError:
        # The reader, such as `head`, has had enough; Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (TickdexError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
