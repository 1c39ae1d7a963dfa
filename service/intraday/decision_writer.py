"""Put operators' decisions into the record without making the ticks wait for SQLite.

A decision takes effect at once. It is first appended to a small file, as ticks are to the journal, so that a
crash before the record has it does not lose who decided and why.
"""

import asyncio
from contextlib import suppress
from pathlib import Path

import msgspec

from tickdex.engine.errors import TickdexError
from tickdex.store.models import Decision
from tickdex.store.record import Record, RecordError

_FORMAT = 1  # each line is a JSON list: this number, then the decision
_RETRY_AFTER = 1.0  # seconds


def recover_decisions(record: Record) -> None:
    """Record those that an earlier run had carried out, but not yet recorded."""
    path = _pending_file(record)
    for line in path.read_bytes().splitlines() if path.exists() else ():
        with suppress(msgspec.DecodeError):  # a write that was cut short
            record.add_decision(msgspec.json.decode(line, type=tuple[int, Decision])[1])
    path.unlink(missing_ok=True)


class DecisionWriter:
    def __init__(self, record: Record) -> None:
        recover_decisions(record)
        self.error: str | None = None
        self._record = record
        self._queue: list[Decision] = []
        self._added = asyncio.Event()

    def add(self, decision: Decision) -> None:
        with suppress(OSError), _pending_file(self._record).open("ab") as file:  # else only the queue has it
            file.write(b"\n" + msgspec.json.encode((_FORMAT, decision)))
        self._queue.append(decision)
        self._added.set()

    async def flush(self) -> None:
        while self._queue:
            if self.error:
                raise TickdexError(self.error)
            await asyncio.sleep(0.005)

    async def run(self) -> None:
        while True:
            await self._added.wait()
            self._added.clear()
            while self._queue:
                try:
                    await asyncio.to_thread(self._record.add_decision, self._queue[0])
                except RecordError as error:
                    self.error = f"a decision is in force, but not recorded yet, and is tried again: {error}"
                    await asyncio.sleep(_RETRY_AFTER)
                else:
                    self.error = None
                    del self._queue[0]
            with suppress(OSError):
                _pending_file(self._record).unlink()


def _pending_file(record: Record) -> Path:
    return record.path.with_name("decisions.pending")
