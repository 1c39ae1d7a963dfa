import numpy as np

from tickdex.engine.live.dtypes import LEVEL, Status
from tickdex.publishers.level_cache import PATIENCE, Board
from tickdex.publishers.messages import Listing

MANY = 3 * PATIENCE


def board_of(count):
    board = Board()
    board.list_indices([Listing(f"I{n}", "", "USD", None, None, None, 2, False) for n in range(count)])
    return board


def post(board, numbers, status=Status.FIRM, level=100):
    levels = np.zeros(len(numbers), LEVEL)
    levels["index"], levels["status"], levels["level"] = numbers, status, level
    board.post(levels)


async def test_a_reader_that_is_behind_starves_no_index():
    board, seen = board_of(MANY), []
    with board.reader(every_level=True) as reader:
        for _ in range(MANY // 128):
            post(board, range(MANY))
            seen += (await reader.take(128))["index"].tolist()
    assert seen == list(range(MANY))


async def test_an_open_index_does_not_wait_behind_thousands_that_close():
    board, last, closed = board_of(MANY + 1), MANY, []
    with board.reader(every_level=True) as reader:
        post(board, range(MANY), Status.CLOSED)
        for turn in range(MANY // 128):
            post(board, [last], level=turn)
            first, *others = await reader.take(129)
            assert (first["index"], first["level"]) == (last, turn)
            closed += [level["index"] for level in others]
        assert closed == list(range(MANY))
        assert reader.idle


async def test_busy_indices_do_not_keep_closed_ones_waiting():
    board, seen = board_of(2 * MANY), []
    with board.reader(every_level=True) as reader:
        post(board, range(MANY), Status.CLOSED)
        for _ in range(2 * MANY // 128):
            post(board, range(MANY, 2 * MANY))
            seen += (await reader.take(128))["index"].tolist()
    assert sorted(seen) == list(range(2 * MANY))
