"""Replace a file atomically, so that a reader never sees it half written.

Each write goes to a hidden file with a name of its own, so processes cannot mix their writes. A process that
is killed leaves that file behind; the next one to write in the folder removes it.
"""

from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from secrets import token_hex

_PARTIAL = ".tickdex-{}.partial"
# Each process that starts to write in the folder can cost a write in progress one attempt.
_RETRIES = 20


def replace_file(path: Path, content: bytes | str | list[bytes]) -> None:
    """A long content is best given in parts, since joining them would hold the GIL."""
    data = (
        content if isinstance(content, list) else [content.encode() if isinstance(content, str) else content]
    )
    folder = path.parent
    _remove_partials_once(folder)
    for _ in range(_RETRIES):
        try:
            _write(folder, path, data)
            return
        except FileNotFoundError:  # there is no folder yet, or another process has removed the hidden file
            folder.mkdir(parents=True, exist_ok=True)
    _write(folder, path, data)


def remove_partials(folder: Path) -> None:
    """Remove unfinished writes. That is safe at any time: a writer that is still alive starts again."""
    with suppress(OSError):
        for partial in folder.glob(_PARTIAL.format("?" * 16)):
            with suppress(OSError):
                partial.unlink()


_remove_partials_once = lru_cache(maxsize=4096)(remove_partials)


def _write(folder: Path, path: Path, data: list[bytes]) -> None:
    partial = folder / _PARTIAL.format(token_hex(8))
    try:
        with partial.open("wb") as file:
            file.writelines(data)
        partial.replace(path)
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise
