"""An app for uvicorn that streams, echoes, and speaks WebSocket."""

import asyncio
import hashlib
import json

streams = {"open": 0, "go_on": asyncio.Event()}


async def app(scope, receive, send):
    if scope["type"] == "websocket":
        await echo_socket(receive, send)
    elif scope["path"] == "/events":
        await events(receive, send)
    else:
        await describe(scope, receive, send)


async def echo_socket(receive, send):
    await receive()
    await send({"type": "websocket.accept"})
    while (message := await receive())["type"] == "websocket.receive":
        if message.get("text") == "restart":
            return await send({"type": "websocket.close", "code": 1012, "reason": "back soon"})
        await send(message | {"type": "websocket.send"})


async def events(receive, send):
    """Silent until a request for /go-on, then one event, then silent until the client leaves."""
    streams["open"] += 1
    headers = [(b"content-type", b"text/event-stream")]
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    await streams["go_on"].wait()
    await send({"type": "http.response.body", "body": b"data: 1\n\n", "more_body": True})
    while (await receive())["type"] != "http.disconnect":
        pass
    streams["open"] -= 1


async def describe(scope, receive, send):
    if scope["path"] == "/go-on":
        streams["go_on"].set()
    if scope["path"] == "/private":
        await send({"type": "http.response.start", "status": 401})
        return await send({"type": "http.response.body"})
    digest, more = hashlib.sha256(), True
    while more:
        message = await receive()
        digest.update(message.get("body", b""))
        more = message.get("more_body")
    seen = {
        "method": scope["method"],
        "target": (scope["raw_path"] + b"?" + scope["query_string"]).decode(),
        "headers": {name.decode(): value.decode() for name, value in scope["headers"]},
        "sha256": digest.hexdigest(),
        "open_streams": streams["open"],
    }
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body", "body": json.dumps(seen).encode()})
