"""Presets for known vendors. A preset is a `[[feeds]]` table that the user's own keys override."""

import logging
import re
from datetime import datetime
from typing import Any

from tickdex.engine.schema import convert
from tickdex.feeds.decoding.json_split import next_piece
from tickdex.feeds.decoding.mapping import TickMapping

_log = logging.getLogger(__name__)

_MESSAGES_TRIED = 100  # a recording may open with pings

PRESETS: dict[str, dict[str, Any]] = {
    "finnhub": {
        "type": "websocket",
        "url": "wss://ws.finnhub.io?token=${FINNHUB_TOKEN}",
        "subscribe": ['{"type":"subscribe","symbol":"{id}"}'],
        "unsubscribe": ['{"type":"unsubscribe","symbol":"{id}"}'],
        "exclusive": True,
        "mapping": {
            "ticks": "data",
            "id": "s",
            "price": "p",
            "time": "t",
            "ignore": {"type": ["ping"]},
            "error": {"type": ["error"]},
        },
    },
    "deutsche-boerse": {
        "type": "file",
        "silence": "5m",  # there is a file a minute
        # Each field as it is named up to 2025, and from 2026.
        "mapping": {
            "id": "isin|instrumentIdentificationCode",
            "price": "lastTrade|price",
            "time": "lastTradeTime|tradingDateAndTime",
            "currency": "currency|priceCurrency",
            "trade_id": "transIdCode|transactionIdentificationCode",
            "ignore": {"messageId": ["pretrade"]},
            # The flags of the Market Model Typology.
            "cancel": {"mmtModificationInd": ["C"]},
            "correct": {"mmtModificationInd": ["A"]},
        },
    },
}


def recognised_json(head: bytes) -> TickMapping | None:
    """The mapping of the preset whose format matches the start of a recording, if any does."""
    position = 0
    for _ in range(_MESSAGES_TRIED):
        if not (piece := next_piece(head, position)):
            break
        message, position = piece.value, piece.end
        if not isinstance(message, dict):
            continue
        if "id" in message:
            break
        if (message.get("messageId") == "posttrade" and "isin" in message) or (
            "instrumentIdentificationCode" in message and "tradingDateAndTime" in message
        ):
            return convert(PRESETS["deutsche-boerse"]["mapping"], TickMapping)
        if message.get("type") == "trade" and isinstance(message.get("data"), list):
            return convert(PRESETS["finnhub"]["mapping"], TickMapping)
    return None


def recognised_quotes(name: str, head: bytes) -> TickMapping | None:
    """A day of FX quotes as QuantConnect's Lean stores FXCM's: milliseconds since midnight, bid, ask.

    Or one pair's month from TrueFX, which has no headings either: pair, time in UTC, bid, ask.
    """
    if pair := re.match(rb"([A-Z]{3})/([A-Z]{3}),\d{8} \d\d:\d\d:\d\d\.\d+,[\d.]+,[\d.]+\s", head):
        base, quote = pair[1].decode(), pair[2].decode()
        columns, only = ("pair", "time", "bid", "ask"), {"pair": f"{base}/{quote}"}
        return convert(
            {"id": f"={base}{quote}", "timezone": "UTC", "columns": columns, "only": only}, TickMapping
        )
    found = re.fullmatch(r"(\d{8})_([a-z]{6})_tick_quote\.csv", name)
    if not found or not re.match(rb"\d+,[\d.]+,[\d.]+\s", head):
        return None
    try:
        midnight = datetime.fromisoformat(f"{found[1]}T00:00-05:00")
    except ValueError:
        return None
    _log.warning(
        "%s names no time zone: read as FXCM quotes, in UTC-5. For another zone, use a file feed "
        "with mapping.time_origin",
        name,
    )
    return TickMapping(id=f"={found[2].upper()}", time_origin=midnight, columns=("time", "bid", "ask"))
