"""QuickFIX as a counterparty: builds and runs acceptor.cpp."""

import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

from tests.feeds.vendors import listening
from tests.support.common import missing, program

_FIELDS = {
    "STRING": (8, 10, 35, 49, 55, 56, 58, 112, 262, 553, 554),
    "INT": (7, 9, 16, 34, 36, 98, 108, 264, 265),
    "CHAR": (263, 269),
    "BOOLEAN": (43, 123, 141),
    "UTCTIMESTAMP": (52, 122),
    "NUMINGROUP": (146, 267),
}


def _fields(required=(), optional=()):
    return "".join(
        f'<field name="T{tag}" required="{"NY"[tag in required]}"/>' for tag in (*required, *optional)
    )


def _dictionary():
    """The part of FIX 4.4 that a market data client sends. QuickFIX rejects anything else."""
    groups = "".join(
        f'<group name="T{n}" required="Y">{_fields([tag])}</group>' for n, tag in [(267, 269), (146, 55)]
    )
    messages = {
        "A": _fields([98, 108], [141, 553, 554]),
        "0": _fields([], [112]),
        "1": _fields([112]),
        "4": _fields([36], [123]),
        "5": _fields([], [58]),
        "V": _fields([262, 263, 264], [265]) + groups,
    }
    return (
        '<fix type="FIX" major="4" minor="4">'
        f"<header>{_fields([8, 9, 35, 49, 56, 34, 52], [43, 122])}</header>"
        f"<trailer>{_fields([10])}</trailer><messages>"
        + "".join(
            f'<message name="M{kind}" msgtype="{kind}">{body}</message>' for kind, body in messages.items()
        )
        + "</messages><fields>"
        + "".join(
            f'<field number="{n}" name="T{n}" type="{kind}"/>' for kind, tags in _FIELDS.items() for n in tags
        )
        + "</fields></fix>"
    )


def build(folder):
    if not Path("/usr/include/quickfix/Session.h").exists():
        missing("libquickfix-dev")
    source = Path(__file__).with_name("acceptor.cpp")
    command = [
        program("g++"),
        "-std=c++14",
        "-w",
        source,
        "-o",
        folder / "acceptor",
        "-lquickfix",
        "-pthread",
    ]
    subprocess.run(command, check=True)
    (folder / "dictionary.xml").write_text(_dictionary())
    return folder / "acceptor"


class Venue:
    def __init__(self, process):
        self._process, self._output = process, b""
        os.set_blocking(process.stdout.fileno(), False)

    def do(self, command):
        self._process.stdin.write(f"{command}\n".encode())

    def accepted(self, kind):
        """The messages of one type that QuickFIX has accepted, as {tag: value}."""
        self._output += self._process.stdout.read() or b""
        lines = self._output.decode().split("\n")[:-1]
        messages = [dict(field.split("=", 1) for field in line.split("\x01")[:-1]) for line in lines]
        return [message for message in messages if message["35"] == kind]


@contextmanager
def venue(acceptor, port):
    settings = acceptor.with_name(f"{port}.cfg")
    settings.write_text(
        "[SESSION]\nConnectionType=acceptor\nBeginString=FIX.4.4\nSenderCompID=VENUE\nTargetCompID=DESK\n"
        f"StartTime=00:00:00\nEndTime=00:00:00\nSocketAcceptPort={port}\nSocketReuseAddress=Y\nSocketNodelay=Y\n"
        f"DataDictionary={acceptor.with_name('dictionary.xml')}\n"
    )
    with listening(
        [acceptor, settings], port, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
    ) as process:
        yield Venue(process)
