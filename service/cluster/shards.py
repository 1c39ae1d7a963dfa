"""Which shard has which indices. An index stays with its inputs, and in the shard that it was first given."""

import zlib
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import replace
from hashlib import file_digest, sha256
from pathlib import Path

import msgspec

from tickdex.feeds.tables.folder import files_in, table_of
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.cluster.wire import ConfigDigest, pack, unpack
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.service.workspace.reloader import Fingerprints
from tickdex.store.record import Record

# By the name of each family of indices: its shard, and how many indices it has.
ShardMap = Mapping[str, int]
FamilySizes = Mapping[str, int]


def extended(shard_map: ShardMap, sizes: FamilySizes, shards: int) -> dict[str, int]:
    """Each new family, the largest first, goes to the shard with the fewest indices. None moves."""
    result, loads = dict(shard_map), dict.fromkeys(range(1, shards + 1), 0)
    for family, shard in shard_map.items():
        loads[shard] += sizes.get(family, 0)
    for family in sorted(sizes.keys() - shard_map.keys(), key=lambda family: (-sizes[family], family)):
        result[family] = shard = min(loads, key=loads.__getitem__)
        loads[shard] += sizes[family]
    return result


def pack_shard_map(shard_map: ShardMap) -> bytes:
    return pack(zlib.compress(msgspec.msgpack.encode(shard_map, order="sorted")))


def unpack_shard_map(data: bytes) -> dict[str, int]:
    return msgspec.msgpack.decode(zlib.decompress(unpack(data, bytes)), type=dict[str, int]) if data else {}


class ShardIndexStore(IndexStore):
    """Reads every rulebook, and keeps the states of one shard's indices. It has none until it has joined."""

    def __init__(self, workspace: WorkspaceData, record: Record, seen: Fingerprints | None = None) -> None:
        self.shard = workspace.settings.cluster.part
        self.digest = ConfigDigest()
        self.earlier_tables: set[str] = set()
        self.shard_map: ShardMap = {}
        self._place: Callable[[FamilySizes], ShardMap] | None = None
        self._clock = ""
        self._hashes: dict[Hashable, str] = {}
        super().__init__(workspace, record, seen)

    def join(self, place: Callable[[FamilySizes], ShardMap], clock: str) -> None:
        """`place` gives new families their shards; `clock` says how this node's time runs."""
        self._place, self._clock = place, clock
        self.apply_files()
        self._update_digest()

    def shard_of(self, index: str) -> int:
        whole = self.whole
        whole.with_dependencies(index)  # refuses an unknown index
        return self.shard_map.get(whole.dependencies.families()[index], 1)

    def own(self, workspace: WorkspaceData) -> WorkspaceData:
        rulebooks = workspace.rulebooks
        mine: Collection[str] = rulebooks if self._place else ()
        if self._place and self.shard.of > 1:
            families = workspace.dependencies.families()
            if (sizes := Counter(families.values())).keys() - self.shard_map.keys():
                self.shard_map = self._place(sizes)
            mine = [name for name in rulebooks if self.shard_map[families[name]] == self.shard.number]
        return replace(workspace, rulebooks={name: rulebooks[name] for name in mine})

    def follow_record(self) -> None:
        """Go on from closes that another node recorded. After a restatement, a changed rulebook may fit."""
        self.reload(self.own(self.whole), self.choice.blocked, reread=True)

    def refresh(self, now: int | None = None) -> None:
        seen = self.reloader.seen
        super().refresh(now)
        if self.reloader.seen != seen:
            self._update_digest()

    def _update_digest(self) -> None:
        settings, data = self.workspace.settings, self.workspace.path / "data"
        known, self._hashes = self._hashes, {}
        tables = [
            (file.relative_to(data).as_posix(), self._hash(file, known))
            for file in files_in(data)
            if table_of(file, data)
        ]
        self.digest = ConfigDigest(
            _short(sorted(rulebook.version for rulebook in self.reloader.rulebook_set.rulebooks.values())),
            _short(tables),
            # Keys that a file leaves out are not encoded, so a version with more keys has the same digest.
            _short([settings.guards, settings.closing, settings.tables, self._clock]),
        )
        self.earlier_tables.add(self.digest.tables)

    def _hash(self, path: Path, known: Mapping[Hashable, str]) -> str:
        try:
            with path.open("rb") as file:
                status = path.stat()
                mark = (path, status.st_size, status.st_mtime_ns, status.st_ino)
                self._hashes[mark] = known.get(mark) or file_digest(file, sha256).hexdigest()
        except OSError:  # it has gone, and the next refresh will notice
            return ""
        return self._hashes[mark]


def _short(value: object) -> str:
    return sha256(msgspec.json.encode(value, order="sorted")).hexdigest()[:12]
