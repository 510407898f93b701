"""A model that always gives one answer, and goes on from any beginning of it as engines do."""

import json
import re
from dataclasses import dataclass
from itertools import count

from aiohttp import web

from tests.support.inference import Server
from tests.support.streams import DONE, data, named

CHAT, COMPLETION, MESSAGE = "/v1/chat/completions", "/v1/completions", "/v1/messages"
OPEN, CLOSE = "<think>", "</think>"
_IDS = count()


def tokens_of(text):
    return re.findall(r"</?\w+>| ?\w+| ?[^\w\s]|\s", text)


def _parts(message):
    content = message["content"]
    if isinstance(content, str):
        return message.get("reasoning_content", ""), content
    return ["".join(block.get(kind, "") for block in content) for kind in ("thinking", "text")]


@dataclass
class Model:
    """`template` is `open`, or says how it mistreats a partial answer: `closes` or `forgets`."""

    text: str = "Né à Paris,\n\n  he said: 你好 😀 and left. "
    reasoning: str = ""
    template: str = "open"
    echoes: bool = False

    def render(self, call):
        if "prompt" in call:
            return call["prompt"]
        *_, last = messages = call["messages"]
        asked = "".join(f"<user>{each['content']}</user>" for each in messages[:1]) + "<bot>"
        if last["role"] != "assistant":
            return asked
        reasoning, text = _parts(last)
        thought = OPEN + reasoning + (CLOSE if text else "") if reasoning else ""
        thought = "" if self.template == "forgets" else thought
        return asked + thought + text + ("</bot>" if self.template == "closes" else "")

    def ask(self, path, call):
        """Answer a question about a prompt, as llama.cpp and vLLM do."""
        if path == "/apply-template":
            return {"prompt": self.render(call)}
        if path == "/detokenize":
            return {"prompt": "".join(call["tokens"])}
        tokens = tokens_of(call["content"] if "content" in call else self.render(call))
        return {"tokens": tokens} if path == "/tokenize" else {"input_tokens": len(tokens)}

    def events(self, path, call):
        prompt = self.render(call)
        given = prompt.rpartition("<bot>")[2]
        whole = (OPEN + self.reasoning + CLOSE if self.reasoning else "") + self.text
        assert whole.startswith(given), given
        rest = tokens_of(whole[len(given) :])
        written = rest[: call.get("max_tokens")]
        thinks, pieces = OPEN in given and CLOSE not in given, []
        for token in written:
            if token in (OPEN, CLOSE):
                thinks = token == OPEN
            else:
                pieces.append((thinks, token))
        counts = len(tokens_of(prompt)), len(written), written != rest
        if path != MESSAGE:
            return _chunks(path == CHAT, pieces, *counts, "stream_options" in call)
        if self.echoes and pieces and not pieces[0][0]:
            pieces[0] = False, given.rpartition(CLOSE)[2] + pieces[0][1]
        return _blocks(pieces, *counts, OPEN in whole)


def _chunks(is_chat, pieces, read, written, is_cut, with_usage):
    own = {"id": f"chatcmpl-{next(_IDS)}", "object": "chat.completion.chunk", "model": "m"}

    def chunk(said, finish_reason=None):
        said = {"delta": said} if is_chat else {"text": said.get("content") or ""}
        return data(**own, choices=[{"index": 0, **said, "finish_reason": finish_reason}])

    events = [chunk({"role": "assistant", "content": None})] if is_chat else []
    events += [chunk({"reasoning_content" if thinks else "content": t}) for thinks, t in pieces]
    events.append(chunk({}, "length" if is_cut else "stop"))
    usage = {"prompt_tokens": read, "completion_tokens": written, "total_tokens": read + written}
    return events + [data(**own, choices=[], usage=usage)] * with_usage + [DONE]


def _blocks(pieces, read, written, is_cut, has_thought):
    """As llama.cpp does, it counts a thought that it was given, and ends all blocks at the end."""
    usage = {"input_tokens": read, "output_tokens": 0}
    message = {"id": f"msg_{next(_IDS)}", "role": "assistant", "content": [], "usage": usage}
    events, begun = [named("message_start", message=message)], []
    for thinks, token in pieces:
        kind, index = ("thinking", 0) if thinks else ("text", int(has_thought))
        if index not in begun:
            begun.append(index)
            block = {"type": kind, kind: ""}
            events.append(named("content_block_start", index=index, content_block=block))
        delta = {"type": f"{kind}_delta", kind: token}
        events.append(named("content_block_delta", index=index, delta=delta))
    events += [named("content_block_stop", index=i) for i in range(max(begun, default=-1) + 1)]
    delta = {"stop_reason": "max_tokens" if is_cut else "end_turn"}
    events.append(named("message_delta", delta=delta, usage={"output_tokens": written}))
    return [*events, named("message_stop")]


def call_for(path, **more):
    prompt = {"messages": [{"role": "user", "content": "Tell"}]}
    prompt = {"prompt": "Tell<bot>"} if path == COMPLETION else prompt
    return {"model": "m", "stream": True, **prompt, **more}


class ScriptedServer(Server):
    """All of a test's servers share `faults`, of which each call takes the next.

    A fault is a status, or the number of events after which the server dies, alone or with what it
    does instead: bytes that it ends with, the name of a gate at which it waits, or such a pair.
    """

    model, engine, faults, is_up = Model(), "llamacpp", (), True

    async def _handle(self, request):
        if request.method == "GET":
            listing = {"data": [{"id": "m", "owned_by": self.engine}]}
            return web.json_response(listing, status=200 if self.is_up else 503)
        call = json.loads(await request.content.read())
        if request.path.endswith(("tokenize", "template", "count_tokens")):
            await self._rig.gates["questions"].wait()
            return web.json_response(self.model.ask(request.path, call))
        self._rig.seen.append((self, call))
        fault = self.faults.pop(0) if self.faults else (None, b"")
        if isinstance(fault, int) and fault >= 400:
            return web.json_response({"error": {"message": "busy"}}, status=fault)
        sent, then = (fault, None) if isinstance(fault, int) else fault
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        events = self.model.events(request.path, call) if call.get("stream") else []
        if events and sent != 0:
            await response.prepare(request)
            await response.write(b"".join(events[:sent]))
        if then is None:
            request.transport.close()
            return response
        if not isinstance(then, bytes):
            gate, then = (then, b"".join(events[sent:])) if isinstance(then, str) else then
            await self._rig.gates[gate].wait()
        if not events:
            return web.json_response({"usage": {"prompt_tokens": 1}})
        await response.prepare(request)
        await response.write(then)
        return response
