"""Which indices are whose. An index stays with its underlying, and in the shard that it was first given."""

import zlib
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import replace
from hashlib import file_digest, sha256
from pathlib import Path

import msgspec

from tickdex.engine.formulas.registry import lineage
from tickdex.engine.rulebook import Rulebook
from tickdex.feeds.tables.folder import files_in, table_of
from tickdex.service.closing.index_store import Keeper
from tickdex.service.cluster.wire import Digest, pack, unpack
from tickdex.service.workspace.loader import Fingerprints, Workspace
from tickdex.store.record import Record

# The shard of each index that follows no other, and how many indices each such family has.
Split = Mapping[str, int]
Families = Mapping[str, int]


def families(rulebooks: Mapping[str, Rulebook]) -> Counter[str]:
    return Counter(lineage(name, rulebooks)[-1] for name in rulebooks)


def extended(split: Split, sizes: Families, shards: int) -> dict[str, int]:
    """Each new family, the largest first, goes to the shard with the fewest indices. None moves."""
    result, loads = dict(split), dict.fromkeys(range(1, shards + 1), 0)
    for root, shard in split.items():
        loads[shard] += sizes.get(root, 0)
    for root in sorted(sizes.keys() - split.keys(), key=lambda root: (-sizes[root], root)):
        result[root] = shard = min(loads, key=loads.__getitem__)
        loads[shard] += sizes[root]
    return result


def pack_split(split: Split) -> bytes:
    return pack(zlib.compress(msgspec.msgpack.encode(split, order="sorted")))


def unpack_split(data: bytes) -> dict[str, int]:
    return msgspec.msgpack.decode(zlib.decompress(unpack(data, bytes)), type=dict[str, int]) if data else {}


class ShardKeeper(Keeper):
    """Reads every rulebook, and keeps the accounts of one shard. It has none until it has joined."""

    def __init__(self, workspace: Workspace, record: Record, seen: Fingerprints | None = None) -> None:
        self.shard = workspace.settings.cluster.part
        self.everything = workspace.rulebooks
        self.digest = Digest()
        self.earlier_tables: set[str] = set()
        self.split: Split = {}
        self._place: Callable[[Families], Split] | None = None
        self._clock = ""
        self._hashes: dict[Hashable, str] = {}
        super().__init__(workspace, record, seen)

    def join(self, place: Callable[[Families], Split], clock: str) -> None:
        """`place` gives new families their shards; `clock` says how this node's time runs."""
        self._place, self._clock = place, clock
        self.take_on(self.whole)
        self._take_digest()

    @property
    def whole(self) -> Workspace:
        return replace(self.workspace, rulebooks=self.everything)

    def shard_of(self, index: str) -> int:
        return self.split.get(lineage(index, self.everything)[-1], 1)

    def own(self, workspace: Workspace) -> Workspace:
        rulebooks = workspace.rulebooks
        mine: Collection[str] = rulebooks if self._place else ()
        if self._place and self.shard.of > 1:
            if (sizes := families(rulebooks)).keys() - self.split.keys():
                self.split = self._place(sizes)
            mine = [
                name for name in rulebooks if self.split[lineage(name, rulebooks)[-1]] == self.shard.number
            ]
        return replace(workspace, rulebooks={name: rulebooks[name] for name in mine})

    def take_on(
        self, workspace: Workspace, problems: Mapping[str, str] | None = None, reread: bool = False
    ) -> None:
        own = self.own(workspace)
        problems = {name: problem for name, problem in (problems or {}).items() if name in own.rulebooks}
        super().take_on(own, problems, reread)

    def reread(self) -> None:
        """Go on from the record's closes. The files are judged again, for a restatement may suit them."""
        troubled = self.rulebook_problems or any(account.problem for account in self.accounts.values())
        self.take_on(self.workspace, reread=True)
        if self._shelf is not None and (troubled or self.rulebook_problems):
            self._take_on_shelf(self._shelf, self.workspace)

    def refresh(self) -> None:
        seen = self._seen
        super().refresh()
        if self._seen != seen:
            self.everything = self._shelf.rulebooks if self._shelf else self.everything
            self._take_digest()

    def _take_digest(self) -> None:
        settings, data = self.workspace.settings, self.workspace.path / "data"
        known, self._hashes = self._hashes, {}
        tables = [
            (file.relative_to(data).as_posix(), self._hash(file, known))
            for file in files_in(data)
            if table_of(file, data)
        ]
        self.digest = Digest(
            _short(sorted(rulebook.version for rulebook in self.everything.values())),
            _short(tables),
            _short([settings.guards, settings.closing, settings.tables, self._clock]),
        )
        self.earlier_tables.add(self.digest.tables)

    def _hash(self, path: Path, known: Mapping[Hashable, str]) -> str:
        try:
            with path.open("rb") as file:
                status = path.stat()
                mark = (path, status.st_size, status.st_mtime_ns, status.st_ino)
                self._hashes[mark] = known.get(mark) or file_digest(file, sha256).hexdigest()
        except OSError:  # it has gone, and the next look will say so
            return ""
        return self._hashes[mark]


def _short(value: object) -> str:
    return sha256(msgspec.json.encode(value, order="sorted")).hexdigest()[:12]
