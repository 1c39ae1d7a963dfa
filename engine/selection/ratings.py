"""S&P's and Moody's long-term ratings, on one scale."""

from dataclasses import dataclass, field

_SP = "AAA AA+ AA AA- A+ A A- BBB+ BBB BBB- BB+ BB BB- B+ B B- CCC+ CCC CCC- CC C D"
_MOODYS = "Aaa Aa1 Aa2 Aa3 A1 A2 A3 Baa1 Baa2 Baa3 Ba1 Ba2 Ba3 B1 B2 B3 Caa1 Caa2 Caa3 Ca"
NOT_RATED = ("NR", "WR")


@dataclass(frozen=True, order=True, slots=True)
class Rating:
    """A better rating is the greater."""

    notch: int
    symbol: str = field(compare=False)

    def __str__(self) -> str:
        return self.symbol


def _scale(symbols: str, **others: int) -> dict[str, Rating]:
    notches = {symbol: 21 - position for position, symbol in enumerate(symbols.split())} | others
    return {symbol: Rating(notch, symbol) for symbol, notch in notches.items()}


# By the column that holds them. Moody's has no D: its C is a default, which S&P's C is not.
SCALES = {"sp": _scale(_SP, SD=0), "moodys": _scale(_MOODYS, C=0)}
# The symbols that a rulebook may use. Where both agencies have "C", S&P's applies.
SYMBOLS = SCALES["moodys"] | SCALES["sp"]
