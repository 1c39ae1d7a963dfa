"""Cut the long lists out of a position's JSON, so that one which has not changed is stored only once.

This works on bytes and knows no field. Joining gives back the same bytes whatever they were, so a bracket
within a string can cost space, but never a digit.
"""

from collections.abc import Callable, Sequence

_SHORTEST = 100  # bytes; a shorter list would not pay for a row of its own
_GAP = b"\0"  # which JSON never contains


def split(text: bytes, number_of: Callable[[bytes], int | None]) -> tuple[bytes, list[int]]:
    """The outline, with a gap for each long list whose items `number_of` gives a number; and the numbers."""
    pieces, numbers = text.split(b"["), []
    for place in [place for place, piece in enumerate(pieces) if len(piece) > _SHORTEST and place]:
        piece = pieces[place]
        if (end := piece.find(b"]")) >= _SHORTEST and (number := number_of(piece[:end])):
            numbers.append(number)
            pieces[place] = _GAP + piece[end:]
    return b"[".join(pieces), numbers


def join(outline: bytes, lists: Sequence[bytes]) -> bytes:
    """Raises ValueError unless there is one list for each gap."""
    pieces = [b""] * (2 * len(lists) + 1)
    pieces[::2], pieces[1::2] = outline.split(_GAP), lists
    return b"".join(pieces)
