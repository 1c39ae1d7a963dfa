"""Closes and decisions go to the record stream first, and from there into every node's own record."""

import asyncio
import logging
import secrets
from collections.abc import Awaitable, Callable, Iterable, Sequence
from datetime import date

from tickdex.engine.errors import TickdexError
from tickdex.service.closing.scheduler import CloseScheduler
from tickdex.service.cluster.jetstream import Fenced, JetStream, retry
from tickdex.service.cluster.log_stream import RECORD, FencedWriter, StreamReader, Value
from tickdex.service.cluster.shards import ShardIndexStore
from tickdex.service.cluster.wire import Key, RecordEntry, pack, unpack
from tickdex.service.intraday.seq_blocks import next_block, note_block
from tickdex.store.models import Decision, OfficialClose, StoredClose
from tickdex.store.record import DamagedRecord, Record, RecordError

log = logging.getLogger(__name__)

_CLOSES_PER_BATCH = 500
_TABLES = ("closes", "decisions")


def key_of(official: OfficialClose) -> Key:
    return official.index, official.day, official.revision


class SharedRecord(Record):
    """A record that is filled from the record stream, and remembers how much of it has been read."""

    def mark(self, name: str) -> int:
        return next((value for (value,) in self._rows("SELECT value FROM counters WHERE name = ?", name)), 0)

    def unsynced(self, cluster: str) -> tuple[set[Key], set[Decision]]:
        """The closes and decisions that may not be in the stream, such as those from running alone."""
        closes, decisions = (self.mark(f"{cluster}.{table}") for table in _TABLES)
        keys = self._rows("SELECT index_id, day, revision FROM closes WHERE rowid > ?", closes)
        return (
            {(index, date.fromisoformat(day), revision) for index, day, revision in keys},
            set(self.decisions()[decisions:]),
        )

    def mark_synced(self, cluster: str, position: int) -> None:
        """Note that the stream has everything in this record, and this record the stream up to `position`."""
        with self._transaction() as database:
            database.execute("REPLACE INTO counters VALUES (?, ?)", (cluster, position))
            for table in _TABLES:
                query = f"REPLACE INTO counters SELECT ?, coalesce(max(rowid), 0) FROM {table}"
                database.execute(query, (f"{cluster}.{table}",))

    def enqueue(self, keys: Iterable[Key]) -> None:
        with self._transaction() as database:
            queued = {tuple(row) for row in database.execute("SELECT index_id, day, revision FROM outbox")}
            rows = [row for row in map(_row, keys) if row not in queued]
            database.executemany("INSERT INTO outbox (index_id, day, revision) VALUES (?, ?, ?)", rows)

    def dequeue(self, keys: Iterable[Key]) -> None:
        sent = set(map(_row, keys))
        with self._transaction() as database:
            queued = database.execute("SELECT number, index_id, day, revision FROM outbox").fetchall()
            numbers = [row[:1] for row in queued if row[1:] in sent]
            database.executemany("DELETE FROM outbox WHERE number = ?", numbers)


class RecordReplicator:
    def __init__(self, jet: JetStream, index_store: ShardIndexStore, scheduler: CloseScheduler) -> None:
        self.record = SharedRecord(index_store.record.path)
        self.reader = StreamReader(jet, RECORD, self._missed)
        self.conflict: str | None = None
        self.error: str | None = None
        self._jet, self._index_store, self._scheduler = jet, index_store, scheduler
        self._cluster = ""
        self._writer: FencedWriter | None = None
        self._own: set[str] = set()  # the ids under which this node has written
        self._unshared_closes: set[Key] = set()
        self._unshared_decisions: set[Decision] = set()

    async def open(self) -> None:
        """Bring the record up to date, before anything is calculated."""
        # The stream position is kept under the cluster's id, so that it means nothing in another cluster.
        loop, name = asyncio.get_running_loop(), pack(secrets.token_hex(8))
        stored = await retry(lambda: self._jet.update("identity", lambda old: old or name))
        self._cluster = f"books.{unpack(stored, str)}"
        await self.reader.open(self.record.mark(self._cluster))
        self._unshared_closes, self._unshared_decisions = await asyncio.to_thread(
            self.record.unsynced, self._cluster
        )

        def before_commit(entries: Sequence[StoredClose], announced: Sequence[OfficialClose]) -> None:
            compressed = [entry.compressed() for entry in entries]
            batch = RecordEntry(compressed, [key_of(official) for official in announced])
            asyncio.run_coroutine_threadsafe(self.write(batch), loop).result()

        self._index_store.before_commit = before_commit
        while self.reader.behind:
            async with self.reader.values() as values:
                await self._take(values, asyncio.to_thread)
        self._index_store.stored.clear()

    async def run(self, decided: Callable[[], Awaitable[None]]) -> None:
        while True:
            async with self.reader.values() as values:
                while True:
                    try:
                        if await self._take(values, self._scheduler.work):
                            await decided()
                        break
                    except (RecordError, DamagedRecord) as error:
                        self.error = str(error)
                        await asyncio.sleep(1)
            self.error = None

    async def begin_term(self, allqueued: Callable[[], bool]) -> int:
        """Fence off the previous leader and read all that it wrote. Gives a new block of `seq` numbers."""
        writer = FencedWriter(self._jet, RECORD, self._index_store.shard.number, allqueued)
        self._own.add(writer.id)
        await writer.begin()
        await self.reader.catch_up()
        self._writer = writer  # set last, or a job from an earlier term could write stale closes
        block = await asyncio.to_thread(next_block, self.record)
        await self.write(RecordEntry(seq_block=block))
        keys = sorted(key for key in list(self._unshared_closes) if key[0] in self._index_store.states)
        for first in range(0, len(keys), _CLOSES_PER_BATCH):
            await self.write(await asyncio.to_thread(self._batch, keys[first : first + _CLOSES_PER_BATCH]))
        return block

    async def write(self, batch: RecordEntry) -> None:
        if self._writer is None:
            raise Fenced("this node does not hold the lease")
        # Shielded, since a write that is cancelled half way breaks the writer and ends the term.
        await asyncio.shield(self._writer.append(pack(batch)))

    def share(self, decision: Decision) -> None:
        """Queue a decision from the log for the record stream, which is kept for longer."""
        if decision not in self.record.decisions():
            self._unshared_decisions.add(decision)

    async def flush_decisions(self) -> None:
        """Also raises `Fenced` if any write of this term has been refused."""
        if self._writer:
            self._writer.check()
        if self._unshared_decisions:
            await self.write(
                RecordEntry(decisions=sorted(self._unshared_decisions, key=lambda decision: decision.time))
            )
            await self.reader.catch_up()

    async def _take(
        self, values: Sequence[Value], work: Callable[[Callable[[], None]], Awaitable[None]]
    ) -> bool:
        """Gives whether there were decisions."""
        batches = await asyncio.to_thread(
            lambda: [(unpack(v.data, RecordEntry), v.writer in self._own) for v in values]
        )
        if any(batch.entries for batch, _ in batches):
            await work(lambda: self._store(batches))
        else:
            await asyncio.to_thread(self._store, batches)
        if self.reader.between_values and not (
            self._unshared_closes or self._unshared_decisions or self.conflict
        ):
            await asyncio.to_thread(self.record.mark_synced, self._cluster, self.reader.reading)
        return any(batch.decisions for batch, _ in batches)

    def _store(self, batches: Sequence[tuple[RecordEntry, bool]]) -> None:
        """Storing the same batch twice changes nothing."""
        index_store, record, moved = self._index_store, self.record, False
        try:
            for batch, own in batches:
                fresh = [entry for entry in batch.entries if self._is_new(entry.official)]
                if fresh:
                    record.store(fresh)
                    moved |= any(entry.official.index in index_store.states for entry in fresh)
                ours, new = [key for key in batch.announce if key[0] in index_store.states], _by_key(fresh)
                if ours and (fresh or not own):
                    record.enqueue(ours)
                    index_store.stored += [new[key] for key in ours if key in new]
                if batch.announced and not own:
                    record.dequeue(batch.announced)
                for decision in batch.decisions:
                    record.add_decision(decision)
                    self._unshared_decisions.discard(decision)
                if batch.seq_block and not own:
                    note_block(record, batch.seq_block)
        finally:
            if moved:
                index_store.follow_record()

    def _is_new(self, official: OfficialClose) -> bool:
        self._unshared_closes.discard(key_of(official))
        for known in self.record.revisions(official.index, official.day, official.day):
            if known.revision == official.revision:
                if known.level != official.level:
                    self.conflict = self.conflict or (
                        f"this node's record has {known.level} for {known.index} on {known.day}, and the"
                        f" cluster's {official.level}. Start it with an empty state folder"
                    )
                return False
        return True

    def _batch(self, keys: Sequence[Key]) -> RecordEntry:
        return RecordEntry([entry.compressed() for key in keys if (entry := self.record.entry(*key))])

    def _missed(self) -> None:
        raise TickdexError(
            f"the stream {RECORD.name} no longer has all the closes that this node lacks; start it from"
            " another node's record (`tickdex backup`)"
        )


def _by_key(entries: Iterable[StoredClose]) -> dict[Key, OfficialClose]:
    return {key_of(entry.official): entry.official for entry in entries}


def _row(key: Key) -> tuple[str, str, int]:
    return key[0], str(key[1]), key[2]
