"""A small HTTP server on loopback, for a test to script."""

import http.client
import ssl
import subprocess
import threading
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@contextmanager
def http_server(respond, certificate=None):
    """`respond(request)` gives (status, headers, body), or None to drop the connection.

    With the file of `self_signed`, it speaks https.
    """

    class Handler(BaseHTTPRequestHandler):
        def handle_any(self):
            if self.headers.get("Expect"):
                self.wfile.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            if reply := respond(self):
                status, headers, body = reply
                self.send_response(status)
                for name, value in {"Content-Length": len(body), **headers}.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(body)

        do_GET = do_HEAD = do_POST = do_PUT = do_DELETE = handle_any

        def body(self):
            """Chunks, in which Arrow uploads, stay as they came."""
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            size = self.headers.get("Transfer-Encoding") == "chunked"
            while size:
                line = self.rfile.readline()
                size = int(line, 16)
                body += line + self.rfile.read(size + 2)
            return body

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if certificate:
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            tls.load_cert_chain(certificate, certificate.with_suffix(".key"))
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"{'https' if certificate else 'http'}://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def passed_on(request, endpoint, body=None, without=()):
    """The reply of the server at a loopback `endpoint` to a request, with some headers left out."""
    headers = {k: v for k, v in request.headers.items() if k not in ("Expect", *without)}
    with closing(http.client.HTTPConnection(endpoint.removeprefix("http://"))) as upstream:
        body = request.body() if body is None else body
        upstream.request(request.command, request.path, body, headers)
        reply = upstream.getresponse()
        content = reply.read()
    passed = ("Content-Length", "Content-Range", "Content-Type", "ETag", "Last-Modified")
    kept = {name: reply.headers[name] for name in passed if name in reply.headers}
    return reply.status, kept, content


def self_signed(folder):
    """The file of a certificate for loopback that nobody trusts, with its key beside it."""
    file = folder / "private-ca.pem"
    command = [
        "openssl",
        "req",
        "-x509",
        "-newkey",
        "rsa:2048",
        "-nodes",
        "-days",
        "2",
        "-subj",
        "/CN=127.0.0.1",
    ]
    command += ["-addext", "subjectAltName=IP:127.0.0.1"]
    files = ["-out", file, "-keyout", file.with_suffix(".key")]
    subprocess.run([*command, *files], check=True, capture_output=True)
    return file
