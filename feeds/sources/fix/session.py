"""The FIX session layer, as the initiator: logon, sequence numbers, heartbeats."""

import asyncio
import re
from collections.abc import Callable, Sequence
from time import monotonic
from typing import TypeAlias

import simplefix
from simplefix import constants as fix
from simplefix.errors import ParsingError

Fields: TypeAlias = Sequence[tuple[bytes, object]]

LARGEST_BODY = 2**18
LOGON_SECONDS = 15.0

_HEADER = re.compile(rb"8=FIX\.4\.4\x019=(\d{1,9})\x01")
_TRAILER = len(b"10=000\x01")


class Message:
    """A received message. `fields` keeps the order, on which repeating groups depend."""

    def __init__(self, fields: Sequence[tuple[bytes, bytes]]) -> None:
        self.fields = [(tag, value.decode("latin-1")) for tag, value in fields]
        self._first = dict(reversed(self.fields))
        self.type = self[fix.TAG_MSGTYPE].encode("latin-1")

    def __getitem__(self, tag: bytes) -> str:
        return self._first.get(tag, "")

    def number(self, tag: bytes) -> int:
        if not (self[tag].isdecimal() and len(self[tag]) < 19):
            raise ConnectionError(f"the counterparty sent a message without a number in tag {tag.decode()}")
        return int(self[tag])

    @property
    def reason(self) -> str:
        return self[fix.TAG_TEXT] or "no reason given"


class FixSession:
    """Sequence numbers start at 1 with each logon, and nothing is resent: old prices are of no use."""

    def __init__(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        header: Fields,
        heartbeat: int,
        on_gap: Callable[[int], None],
    ) -> None:
        self._reader, self._writer, self._header = reader, writer, header
        self._heartbeat, self._on_gap = heartbeat, on_gap
        self._next_out = self._next_in = 1
        self._sent = monotonic()
        # Set only while reading, so that our own delays do not count as the counterparty's silence.
        self._waiting_since: float | None = None

    async def log_on(self, credentials: Fields) -> None:
        terms = [(fix.TAG_ENCRYPTMETHOD, 0), (fix.TAG_HEARTBTINT, self._heartbeat)]
        self.send(fix.MSGTYPE_LOGON, [*terms, (fix.TAG_RESETSEQNUMFLAG, "Y"), *credentials])
        try:
            async with asyncio.timeout(LOGON_SECONDS):
                answer = await self._read()
        except ConnectionResetError:
            raise ConnectionError("the counterparty hung up on the logon; check sender and target") from None
        if answer.type != fix.MSGTYPE_LOGON:
            raise ConnectionError(f"the logon was refused: {answer.reason}")
        self._next_in = answer.number(fix.TAG_MSGSEQNUM) + 1

    def close(self) -> None:
        if not self._writer.is_closing():
            self.send(fix.MSGTYPE_LOGOUT)
        self._writer.close()

    def send(self, kind: bytes, fields: Fields = (), number: int | None = None) -> None:
        message = simplefix.FixMessage()
        message.append_pair(fix.TAG_BEGINSTRING, "FIX.4.4")
        message.append_pair(fix.TAG_MSGTYPE, kind)
        message.append_pair(fix.TAG_MSGSEQNUM, number or self._next_out)
        message.append_utc_timestamp(fix.TAG_SENDING_TIME)
        if number:
            message.append_pair(fix.TAG_POSSDUPFLAG, "Y")
            message.append_pair(fix.TAG_ORIGSENDINGTIME, message.get(fix.TAG_SENDING_TIME))
        else:
            self._next_out += 1
        for tag, value in (*self._header, *fields):
            message.append_pair(tag, value)
        self._writer.write(message.encode())
        self._sent = monotonic()

    async def receive(self) -> Message:
        """The next message for the application. Session-level messages are handled here."""
        while True:
            message = await self._read()
            if not self._in_sequence(message):
                continue
            match message.type:
                case fix.MSGTYPE_TEST_REQUEST:
                    self.send(fix.MSGTYPE_HEARTBEAT, [(fix.TAG_TESTREQID, message[fix.TAG_TESTREQID])])
                case fix.MSGTYPE_RESEND_REQUEST:
                    fill = [(fix.TAG_GAPFILLFLAG, "Y"), (fix.TAG_NEWSEQNO, self._next_out)]
                    self.send(fix.MSGTYPE_SEQUENCE_RESET, fill, message.number(fix.TAG_BEGINSEQNO) or 1)
                case fix.MSGTYPE_LOGOUT:
                    raise ConnectionError(f"the counterparty logged out: {message.reason}")
                case fix.MSGTYPE_HEARTBEAT | fix.MSGTYPE_LOGON:
                    pass
                case _:
                    return message

    async def keep_alive(self) -> None:
        """Send heartbeats, send a test request to a silent counterparty, and raise if it does not answer."""
        challenged = None
        while True:
            await asyncio.sleep(self._heartbeat / 5)
            quiet = monotonic() - self._waiting_since if self._waiting_since else 0
            if quiet > 2.4 * self._heartbeat:
                raise ConnectionError("the counterparty does not answer a test request")
            if quiet > 1.2 * self._heartbeat and challenged != self._waiting_since:
                challenged = self._waiting_since
                self.send(fix.MSGTYPE_TEST_REQUEST, [(fix.TAG_TESTREQID, self._next_out)])
            elif monotonic() - self._sent > 0.8 * self._heartbeat:
                self.send(fix.MSGTYPE_HEARTBEAT)

    def _in_sequence(self, message: Message) -> bool:
        number, expected = message.number(fix.TAG_MSGSEQNUM), self._next_in
        if message.type == fix.MSGTYPE_SEQUENCE_RESET:
            self._next_in = max(expected, message.number(fix.TAG_NEWSEQNO))
            if self._next_in > expected + 1:
                self._on_gap(self._next_in - expected)
            return False
        if number < expected:
            if message[fix.TAG_POSSDUPFLAG] == "Y":
                return False
            raise ConnectionError(f"the counterparty's sequence number fell from {expected} to {number}")
        self._next_in = number + 1
        if number > expected:
            self._on_gap(number - expected)
        return True

    async def _read(self) -> Message:
        """Read a message.

        Garbled ones are ignored, as the standard says; the sequence gap triggers a snapshot.
        """
        self._waiting_since = monotonic()
        while not (message := _parsed(await self._frame())):
            pass
        self._waiting_since = None
        return message

    async def _frame(self) -> bytes:
        """Read one message's bytes. simplefix checks neither BodyLength nor CheckSum, so this module does."""
        try:
            head = await self._reader.readexactly(len(b"8=FIX.4.4\x01"))
            if head.startswith(b"8=FIX"):
                head += await self._reader.readuntil(b"\x01")
            found = _HEADER.fullmatch(head)
            if found and int(found[1]) <= LARGEST_BODY:
                return head + await self._reader.readexactly(int(found[1]) + _TRAILER)
        except asyncio.IncompleteReadError:
            raise ConnectionResetError("the counterparty closed the connection") from None
        except asyncio.LimitOverrunError:
            pass
        raise ConnectionError(f"what arrives is not FIX 4.4 in messages of up to {LARGEST_BODY >> 10} KiB")


def _parsed(frame: bytes) -> Message | None:
    if frame[-_TRAILER:] != b"10=%03d\x01" % (sum(frame[:-_TRAILER]) % 256):
        return None
    parser = simplefix.FixParser(allow_empty_values=True)
    parser.append_buffer(frame)
    try:
        message = parser.get_message()
    except ParsingError:
        return None
    return None if message is None else Message(message.pairs)
