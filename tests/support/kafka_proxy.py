"""This proxy makes the test broker behave as a real cluster can.

It simulates several brokers whose leaders move, TLS and SASL, error codes, stalls and dropped
connections.
"""

import hashlib
import hmac
import socket
import struct
import threading
from base64 import b64decode, b64encode
from collections import Counter
from contextlib import contextmanager, suppress

from aiokafka.errors import NotLeaderForPartitionError, SaslAuthenticationFailed
from aiokafka.protocol import admin, fetch, offset, produce

from crossbook_bus.adapters.kafka.metadata import ResponseV7
from testbed.stack import free_port

PRODUCE, FETCH, LIST_OFFSETS, METADATA = 0, 1, 2, 3
SASL_HANDSHAKE, API_VERSIONS, CREATE_TOPICS, DELETE_RECORDS, SASL_AUTHENTICATE = 17, 18, 19, 21, 36
EVERYTHING = range(100)
MECHANISMS = ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"]
# Kafka 4 has dropped the versions before these (KIP-896).
_OLDEST = {PRODUCE: 3, FETCH: 4, LIST_OFFSETS: 1, CREATE_TOPICS: 2}
_RESPONSES = {
    (request.API_KEY, version.API_VERSION): version.RESPONSE_TYPE
    for request in (
        produce.ProduceRequest,
        fetch.FetchRequest,
        offset.OffsetRequest,
        admin.ApiVersionRequest,
        admin.CreateTopicsRequest,
        admin.DeleteRecordsRequest,
    )
    for version in request._CLASSES
} | {(METADATA, 7): ResponseV7}
_ERROR_COLUMN = {PRODUCE: 1, FETCH: 1, LIST_OFFSETS: 1, DELETE_RECORDS: 2}


class KafkaProxy:
    """If `login` is a (username, password), every connection must authenticate with it."""

    def __init__(self, broker_port, brokers=1, tls=None, login=None):
        self._broker_port, self._tls, self._login = broker_port, tls, login
        # Responses to the API keys in `stalled` are withheld. `served` counts the others by key.
        self.stalled, self.served = (), Counter()
        # Each API key maps to error codes, which replace the broker's in the next responses.
        self.errors = {}
        # This many more responses list no topic, as from a broker with stale metadata.
        self.stale_metadata = 0
        # This many more responses say that a partition ends at 0.
        self.old_ends = 0
        self._term, self._is_cut = 0, False
        # Each broker that missed a change of leaders maps to the term that it still believes in.
        self._unaware = {}
        self._listeners, self._connections = {}, {}
        self.bootstrap = f"127.0.0.1:{self._listen(None)}"
        self._ports = {node: self._listen(node) for node in range(brokers)}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for port in list(self._listeners):
            _hang_up(self._listeners.pop(port))
        self.drop_connections()

    def drop_connections(self):
        for connection in list(self._connections):
            _hang_up(connection)

    @contextmanager
    def cut(self):
        """Let nothing reach the broker during the `with` block."""
        self._is_cut = True
        self.drop_connections()
        yield
        self._is_cut = False

    def move_leaders(self, unknown_to=()):
        """Move every leader. A broker in `unknown_to` goes on leading, with an empty log."""
        self._unaware = dict.fromkeys(unknown_to, self._term)
        self._term += 1

    def replace_brokers(self):
        """Move the brokers to other ports, which only the bootstrap address reveals."""
        old, self._ports = self._ports, {node: self._listen(node) for node in self._ports}
        for port in old.values():
            _hang_up(self._listeners.pop(port))
        self.drop_connections()

    def _leader(self, partition, asking):
        return (partition + self._unaware.get(asking, self._term)) % len(self._ports)

    def _listen(self, node):
        port = free_port()
        listener = self._listeners[port] = socket.create_server(("127.0.0.1", port))

        def accept():
            with suppress(OSError):
                while True:
                    client, _ = listener.accept()
                    threading.Thread(target=self._serve, args=(client, node), daemon=True).start()

        threading.Thread(target=accept, daemon=True).start()
        return port

    def _serve(self, client, node):
        with suppress(OSError, EOFError):
            if self._is_cut:
                raise EOFError
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._tls:
                client = self._tls.wrap_socket(client, server_side=True)
            self._connections[client] = None
            with socket.create_connection(("127.0.0.1", self._broker_port)) as broker:
                self._relay(client, broker, node)
        self._connections.pop(client, None)
        client.close()

    def _relay(self, client, broker, node):
        """Relay one request at a time, as Kafka handles them."""
        admitted = self._login is None
        while True:
            request = _receive(client)
            key, version = struct.unpack_from(">hh", request)
            if key == SASL_HANDSHAKE:
                admitted = _authenticate(client, request, *self._login)
                continue
            if (not admitted and key != API_VERSIONS) or version < _OLDEST.get(key, 0):
                return
            _send(broker, request)
            response = _receive(broker)
            if key in self.stalled:
                while client.recv(65536):
                    pass
                return
            _send(client, self._rewrite(key, version, response, node))
            self.served[key] += 1

    def _rewrite(self, key, version, response, node):
        errors, old = self.errors.get(key), key == LIST_OFFSETS and self.old_ends > 0
        self.old_ends -= old
        if key not in (METADATA, API_VERSIONS) and len(self._ports) == 1 and not (errors or old):
            return response
        if (key, version) not in _RESPONSES:
            return response
        # DeleteRecords is the only one of these with tagged fields in its header.
        header = 5 if key == DELETE_RECORDS else 4
        body = _RESPONSES[key, version].decode(response[header:])
        error = errors.pop(0) if errors else 0
        if key == METADATA:
            self._describe_cluster(body, node)
        elif key == API_VERSIONS:
            body.api_versions = [
                (api, _OLDEST.get(api, oldest), newest) for api, oldest, newest in body.api_versions
            ]
        elif key == CREATE_TOPICS:
            body.topic_errors = [
                (name, error or code, why) for name, code, why in body.topic_errors
            ]
        else:
            column = _ERROR_COLUMN[key]
            for _, partitions, *_ in body.topics:
                for at, row in enumerate(partitions):
                    misdirected = self._leader(row[0], node) != node
                    code = NotLeaderForPartitionError.errno if misdirected else error or row[column]
                    partitions[at] = (*row[:column], code, *row[column + 1 :])
                    if old or (key == LIST_OFFSETS and node in self._unaware):
                        partitions[at] = (*partitions[at][:-1], 0)
        return response[:header] + body.encode()

    def _describe_cluster(self, body, asking):
        nodes, term = list(self._ports), self._unaware.get(asking, self._term)
        body.brokers = [(node, "127.0.0.1", port, None) for node, port in self._ports.items()]
        body.controller_id = self._leader(0, asking)
        for *_, partitions in body.topics:
            partitions[:] = [
                (error, index, self._leader(index, asking), term, nodes, nodes, [])
                for error, index, *_ in partitions
            ]
        if self.stale_metadata > 0:
            self.stale_metadata -= 1
            body.topics = []


def _authenticate(client, request, username, password):
    mechanism = admin.SaslHandShakeRequest_v1.decode(_body(request)).mechanism
    _send(client, request[4:8] + admin.SaslHandShakeResponse_v1(0, MECHANISMS).encode())

    def receive_text():
        nonlocal request
        request = _receive(client)
        return admin.SaslAuthenticateRequest_v1.decode(_body(request)).sasl_auth_bytes.decode()

    def reply(text, good=True):
        status = (0, None) if good else (SaslAuthenticationFailed.errno, "Invalid credentials")
        response = admin.SaslAuthenticateResponse_v1(*status, text.encode(), 0)
        _send(client, request[4:8] + response.encode())
        return good

    if mechanism == "PLAIN":
        return reply("", receive_text().split("\0")[1:] == [username, password])
    # The rest is SCRAM, as in RFC 5802.
    digest, salt, rounds = f"sha{mechanism[-3:]}", b"salt", 4096
    first = receive_text().removeprefix("n,,")
    name, nonce = (part[2:] for part in first.split(","))
    challenge = f"r={nonce}front,s={b64encode(salt).decode()},i={rounds}"
    reply(challenge)
    final, _, proof = receive_text().rpartition(",p=")
    transcript = f"{first},{challenge},{final}".encode()
    salted = hashlib.pbkdf2_hmac(digest, password.encode(), salt, rounds)
    client_key = hmac.digest(salted, b"Client Key", digest)
    signature = hmac.digest(hashlib.new(digest, client_key).digest(), transcript, digest)
    proved = bytes(a ^ b for a, b in zip(b64decode(proof), signature, strict=True)) == client_key
    own = hmac.digest(hmac.digest(salted, b"Server Key", digest), transcript, digest)
    return reply(f"v={b64encode(own).decode()}", proved and name == username)


def _body(request):
    (client_id_length,) = struct.unpack_from(">h", request, 8)
    return request[10 + client_id_length :]


def _receive(connection):
    return _exactly(connection, int.from_bytes(_exactly(connection, 4)))


def _exactly(connection, count):
    data = bytearray()
    while len(data) < count:
        if not (more := connection.recv(count - len(data))):
            raise EOFError
        data += more
    return bytes(data)


def _send(connection, frame):
    connection.sendall(len(frame).to_bytes(4) + frame)


def _hang_up(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
    connection.close()
