"""`small_server.py [PORT]` answers with its process id. It starts in a few milliseconds.

It exits with 3 at `GET /exit`, and at once if the file named in $BROKEN exists.
"""

import os
import socket
import sys

if os.path.exists(os.environ.get("BROKEN", "")):
    sys.exit(3)
port = int(sys.argv[1] if len(sys.argv) > 1 else os.environ["PORT"])
with socket.create_server(("127.0.0.1", port)) as listener:
    while True:
        with listener.accept()[0] as connection:
            request = connection.recv(65536)
            if request:
                connection.sendall(b"HTTP/1.0 200 OK\r\n\r\n%d" % os.getpid())
            if request.startswith(b"GET /exit"):
                sys.exit(3)
