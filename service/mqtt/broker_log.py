"""Follow what nats-server logs. It comes through a pipe, since a file would miss it on a full disk."""

import re
import threading
from contextlib import suppress
from pathlib import Path
from typing import IO

_LISTENING = re.compile(r"\[INF\] Listening for client connections on (\S+)")
_FATAL = re.compile(r"\[FTL\] (.*)")
# The log is the only place where the server says that it drops messages: its clients stay connected.
_CANNOT_STORE = re.compile(
    r"\[(?:ERR|WRN)\] (JetStream (?:failed to store|out of|.*resource limits exceeded|.*write error).*)"
)


class BrokerLog:
    """Reads the pipe in a thread until the server ends, and copies it to `path` as far as the disk allows."""

    def __init__(self, pipe: IO[bytes], path: Path) -> None:
        self.address: str | None = None  # of NATS's own port
        self.ready = False
        self.fatal_error: str | None = None
        self.storage_error: str | None = None
        self._thread = threading.Thread(target=self._follow, args=(pipe, path), daemon=True)
        self._thread.start()

    def wait_for_end(self) -> None:
        self._thread.join(1)

    def _follow(self, pipe: IO[bytes], path: Path) -> None:
        with pipe:
            for line in pipe:
                with suppress(OSError), path.open("ab") as file:
                    file.write(line)
                # Only the start of an entry counts, since a client's name or topic may follow it.
                self._note(re.sub(r"^\[\d+\] [\d/]+ [\d:.]+ ", "", line.decode(errors="replace")).strip())

    def _note(self, entry: str) -> None:
        if entry == "[INF] Server is ready":
            self.ready = True
        elif found := _LISTENING.match(entry):
            self.address = found[1]
        elif found := _FATAL.match(entry):
            self.fatal_error = found[1]
        elif found := _CANNOT_STORE.match(entry):
            self.storage_error = self.storage_error or found[1]
