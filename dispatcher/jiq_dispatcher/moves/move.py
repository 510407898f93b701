"""One request's part in moves: what is kept for the next, and how that is prepared."""

from collections.abc import Callable
from functools import partial
from typing import Final

from jiq_common.api.engines import Engine
from jiq_common.api.events import Event
from jiq_common.core.dispatcher.moves import History
from jiq_dispatcher.bodies.jobs import Outcome
from jiq_dispatcher.bodies.spool.budget import Budget
from jiq_dispatcher.edits.answer import Answer
from jiq_dispatcher.edits.edit import Sequel
from jiq_dispatcher.edits.request import Work
from jiq_dispatcher.edits.room import Room
from jiq_dispatcher.moves import calls
from jiq_dispatcher.moves.blocks import Blocks
from jiq_dispatcher.moves.calls import CannotContinue, Facts
from jiq_dispatcher.moves.chunks import Chunks
from jiq_dispatcher.moves.templates import Post, Renderer
from jiq_dispatcher.moves.transcript import Transcript

_OVERLOADED: Final = (429, 503)


class Move(Sequel):
    """`may_move` is told whether the server is overloaded, and settles that the request moves."""

    def __init__(
        self, answer: Answer, path: bytes, memory: Budget, may_move: Callable[[bool], bool]
    ) -> None:
        self.history = History()
        self.is_granted = False  # the attempt that is ending will be followed by another
        self.cause = ""  # of a move that has yet to reach its server
        self.call: bytes | None = None  # as the first server got it, once that is needed
        self.refusals = 0  # by servers that could not go on
        self.api = calls.api_of(path)
        self._answer = answer
        self._facts = Facts(None, True, False, "")
        self._may_move: Callable[[bool], bool] | None = may_move
        self._room = Room(memory)
        self._is_over = self._is_counted = False
        self._transcript = self._new_transcript()

    def _new_transcript(self) -> Transcript:
        if self.api == calls.MESSAGE:
            return Blocks(self._room)
        return Chunks(self._room, self.api == calls.CHAT) if self.api else Transcript(self._room)

    # What the answer calls

    def takes_over(self, status: int) -> bool:
        return (status >= 500 or status == 429) and self.ask(status in _OVERLOADED)

    def splice(self, event: Event) -> list[Event] | None:
        return self._transcript.splice(event)

    def repeat(self, text: bytes) -> None:
        self._transcript.repeat(text)

    def closing(self) -> list[Event] | None:
        if not self.is_whole:
            return None
        transcript, usage = self._transcript, self._answer.usage
        is_due = transcript.lacks_usage or not transcript.is_finished
        knows = self._is_counted and is_due and transcript.prompt_tokens > 0
        if knows:
            usage.prompt_tokens, usage.completion_tokens = transcript.prompt_tokens, transcript.kept
            usage.estimated = False
        return transcript.closing(knows and self._facts.asks_for_usage)

    def start_over(self) -> None:
        self._transcript = self._new_transcript()

    def close(self) -> None:
        self._transcript.give_up()  # which clears the room
        self._may_move = self.call = None

    # What the pipeline calls

    @property
    def is_whole(self) -> bool:
        """This says whether the client has all of the answer's text."""
        return self._is_over or self._transcript.is_finished

    @property
    def has_text(self) -> bool:
        """This says whether the next server must be given a partial answer."""
        transcript = self._transcript
        is_blank = not (transcript.reasoning + transcript.text).strip() and transcript.can_continue
        return self._answer.has_content and not is_blank

    def ask(self, is_overloaded: bool) -> bool:
        """The present server has failed. Return whether another is to be tried."""
        transcript = self._transcript
        is_lost = self._answer.has_content and not transcript.can_continue
        is_done = transcript.is_finished and not transcript.lacks_usage
        if self._may_move is not None and not (self.is_granted or is_lost or is_done):
            self.is_granted = self._may_move(is_overloaded)
        return self.is_granted

    def restart(self) -> None:
        """The next server gets the call as it is."""
        if self._answer.has_answered:
            self._transcript.resume(0, 0)

    def keep(self, examined: Outcome) -> None:
        """Take the request's body. Raise CannotContinue if it is of no use."""
        if examined.result is None:
            raise CannotContinue("its body has too many values, or was not kept", True)
        if not self._room.take(len(examined.body)):
            raise CannotContinue("there is no room to keep its body", True)
        self.call, self._facts = examined.body, examined.result
        if not self._facts.has_one_choice:
            self._transcript.is_finished = False  # one of its choices is, at most
        if self._facts.obstacle:
            raise CannotContinue(self._facts.obstacle, True)

    async def next_body(self, engine: Engine, post: Post, work: Work) -> bytes | None:
        """Return the call that makes this server go on, or None if nothing is left to write."""
        call = self.call
        assert call is not None
        transcript = self._transcript
        reasoning, text = transcript.reasoning.rstrip(), transcript.text.rstrip()
        if not transcript.can_continue:
            raise CannotContinue("its text cannot be read", True)
        if not engine.renders:
            raise CannotContinue("its engine is not known to go on from a partial answer")
        renderer = Renderer(engine, self._facts.model, post, work)
        longer = await renderer.extended(call, self.api, reasoning, text)
        prompt, kept = await renderer.count(call, longer, self.api, reasoning, text)
        tail = transcript.text[len(text) :] if text else transcript.reasoning[len(reasoning) :]
        if transcript.is_finished and tail:  # no server will write that again
            kept += await renderer.tokenize(tail)
        shortened = await renderer.apply(longer, partial(calls.shorten, self.api, engine, kept))
        transcript.resume(kept, prompt)
        self._is_over = self._is_counted = transcript.is_finished or not shortened.result
        return None if self._is_over else shortened.body
