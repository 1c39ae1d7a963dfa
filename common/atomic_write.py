"""Replace a file atomically, so that a reader never sees it half written."""

from contextlib import suppress
from pathlib import Path


def replace_file(path: Path, content: bytes | str) -> None:
    partial = path.with_name(f".{path.name}.partial")
    data = content.encode() if isinstance(content, str) else content
    try:
        try:
            partial.write_bytes(data)
        except FileNotFoundError:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(data)
        partial.replace(path)
    except OSError:
        with suppress(OSError):
            partial.unlink()
        raise
