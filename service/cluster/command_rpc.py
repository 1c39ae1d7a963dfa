"""Send an operator's command to the node that holds a lease, and wait for its result.

The sender retries under one id, so a command runs once even if an answer is lost or the lease moves.
"""

import asyncio
import secrets
import zlib
from collections.abc import Awaitable, Callable
from contextlib import suppress
from time import monotonic
from typing import Literal, TypeVar

from msgspec import Struct
from msgspec.structs import replace
from nats.aio.msg import Msg

from tickdex.engine.errors import InputError, TickdexError
from tickdex.service.closing.requests import Approval, CloseRequest
from tickdex.service.closing.restatement import RestateRequest
from tickdex.service.cluster.jetstream import RETRY_DELAY, ROOT, Fenced, JetStream, Unavailable
from tickdex.service.cluster.wire import ConfigDigest, LeaseValue, pack, unpack
from tickdex.store.models import Decision

_T = TypeVar("_T")
_TIMEOUT = 30.0  # seconds, for a node to take the command
_ANSWERS_WITHIN = 0.5
_RESULT_KEPT = 300.0


class Command(Struct, omit_defaults=True):
    """An empty command only waits until the ticks so far are in the log."""

    close: CloseRequest | None = None
    approve: Approval | None = None
    restate: RestateRequest | None = None
    decide: Decision | None = None
    digest: ConfigDigest | None = None  # of the sender's files, which the leader must have too
    id: str = ""
    offset: int = 0  # in the result, which may take several answers


# Carries out a command, or raises `Fenced` if it is not, or no longer, this node's to carry out.
Serve = Callable[[Command], Awaitable[object]]


class _Answer(Struct, omit_defaults=True):
    state: Literal["elsewhere", "working", "done", "failed"]
    part: bytes = b""
    size: int = 0
    error: str = ""
    remedy: str | None = None


class CommandRpc:
    def __init__(self, jet: JetStream) -> None:
        self._jet = jet
        self._running: dict[str, asyncio.Task[_Answer]] = {}
        self._answering: set[asyncio.Task[None]] = set()

    async def listen(self, node: str, serve: Serve) -> None:
        async def receive(message: Msg) -> None:
            self._answering.add(task := asyncio.create_task(self._answer(message, serve)))
            task.add_done_callback(self._answering.discard)

        await self._jet.client.subscribe(_subject(node), cb=receive)

    async def send(self, lease: str, purpose: str, command: Command, kind: type[_T]) -> _T:
        """`purpose` says what the holder of the lease does, for the error if there is none."""
        name, result, holder, deadline = secrets.token_hex(8), b"", "", monotonic() + _TIMEOUT
        while monotonic() < deadline:
            answer = _Answer("elsewhere")
            with suppress(Unavailable):
                if stored := await self._jet.get(lease):
                    holder, before = unpack(stored.data, LeaseValue).node, holder
                    result = result if holder == before else b""
                    asked = replace(command, id=name, offset=len(result))
                    answer = unpack(
                        (await self._jet.request_reply(_subject(holder), pack(asked))).data, _Answer
                    )
            if answer.state == "failed":
                raise (
                    TickdexError(answer.error)
                    if answer.remedy is None
                    else InputError(answer.error, answer.remedy)
                )
            if answer.state == "elsewhere":
                await asyncio.sleep(RETRY_DELAY)
                continue
            result, deadline = result + answer.part, monotonic() + _TIMEOUT
            if answer.state == "done" and len(result) == answer.size:
                return await asyncio.to_thread(lambda done: unpack(zlib.decompress(done), kind), result)
        raise TickdexError(f"no node {purpose} now; see `tickdex status`, then try again")

    async def _answer(self, message: Msg, serve: Serve) -> None:
        command = unpack(message.data, Command)
        if command.id not in self._running:
            self._running[command.id] = asyncio.create_task(self._outcome(command, serve))
        task = self._running[command.id]
        await asyncio.wait([task], timeout=_ANSWERS_WITHIN)
        answer = task.result() if task.done() else _Answer("working")
        if answer.state == "elsewhere":
            self._running.pop(command.id, None)
        part = answer.part[command.offset : command.offset + self._jet.max_payload]
        await self._jet.send_nowait(message.reply, pack(replace(answer, part=part)))

    async def _outcome(self, command: Command, serve: Serve) -> _Answer:
        try:
            result = await serve(command)
            data = await asyncio.to_thread(lambda: zlib.compress(pack(result), 1))
            answer = _Answer("done", data, len(data))
        except Fenced:
            return _Answer("elsewhere")
        except InputError as error:
            place = f"{error.origin}: " if error.origin else ""
            answer = _Answer("failed", error=f"{place}{error.cause}", remedy=error.remedy)
        except (TickdexError, OSError) as error:
            answer = _Answer("failed", error=str(error))
        asyncio.get_running_loop().call_later(_RESULT_KEPT, self._running.pop, command.id, None)
        return answer


def _subject(node: str) -> str:
    return f"{ROOT}.command.{node}"
