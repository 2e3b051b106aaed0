"""What a port of a campaign's own dask cluster tells someone who lacks its key."""

import socket
import ssl
from contextlib import suppress


def _answer(port, wrap=lambda connection: connection, greeting=b""):
    with suppress(OSError), wrap(socket.create_connection(("127.0.0.1", port), timeout=2)) as connection:
        connection.sendall(greeting)
        return connection.recv(4096)
    return b""


def refuses_strangers(port):
    """dask greets whoever it accepts, and its web server would show logs."""
    keyless = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    keyless.check_hostname, keyless.verify_mode = False, ssl.CERT_NONE
    greetings = _answer(port) + _answer(port, keyless.wrap_socket)
    pages = [_answer(port, greeting=b"GET %s HTTP/1.0\r\n\r\n" % page) for page in (b"/info/logs.html", b"/health")]
    return b"python" not in greetings and not any(b" 200 " in page[:20] for page in pages)
