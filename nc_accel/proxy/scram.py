"""The client's side of SCRAM-SHA-256-PLUS (RFC 5802, 5929 and 7677), for the logins that cannot be relayed."""

import base64
import hashlib
import hmac
import secrets
import stringprep
import unicodedata

PLUS = b"SCRAM-SHA-256-PLUS"

_HEADER = b"p=tls-server-end-point,,"
_SIGNATURES = {
    "sha224": ("2a864886f70d01010e", "2a8648ce3d040301", "608648016503040204"),
    "sha384": ("2a864886f70d01010c", "2a8648ce3d040303", "608648016503040202"),
    "sha512": ("2a864886f70d01010d", "2a8648ce3d040304", "608648016503040203"),
}
"""The object identifiers of RSA, ECDSA and RSA-PSS signatures by hash. All others are bound with SHA-256."""
_PROHIBITED = (
    stringprep.in_table_a1,
    stringprep.in_table_c21_c22,
    stringprep.in_table_c3,
    stringprep.in_table_c4,
    stringprep.in_table_c5,
    stringprep.in_table_c6,
    stringprep.in_table_c7,
    stringprep.in_table_c8,
    stringprep.in_table_c9,
)


class Scram:
    """One exchange, bound to the server's certificate. Its steps raise ValueError on a wrong reply."""

    def __init__(self, certificate: bytes) -> None:
        self._binding = base64.b64encode(_HEADER + _end_point(certificate))
        self._nonce = base64.b64encode(secrets.token_bytes(18))
        self._first = b"n=,r=" + self._nonce
        self._expected: bytes | None = None

    def first(self) -> bytes:
        """The body of a SASLInitialResponse."""
        data = _HEADER + self._first
        return PLUS + b"\0" + len(data).to_bytes(4) + data

    def final(self, challenge: bytes, password: bytes) -> bytes:
        """Slow by design: it hashes the password as often as the server says."""
        nonce, salt, rounds = (field[2:] for field in challenge.split(b",")[:3])
        if not nonce.startswith(self._nonce):
            raise ValueError("the nonce differs")
        salted = hashlib.pbkdf2_hmac("sha256", _prepare(password), base64.b64decode(salt), int(rounds))
        reply = b"c=" + self._binding + b",r=" + nonce
        transcript = b",".join((self._first, challenge, reply))
        key = _mac(salted, b"Client Key")
        signature = _mac(hashlib.sha256(key).digest(), transcript)
        self._expected = b"v=" + base64.b64encode(_mac(_mac(salted, b"Server Key"), transcript))
        return reply + b",p=" + base64.b64encode(bytes(a ^ b for a, b in zip(key, signature, strict=True)))

    def verify(self, outcome: bytes) -> None:
        if self._expected is None or not hmac.compare_digest(outcome, self._expected):
            raise ValueError("the server's signature is wrong")


def _mac(key: bytes, data: bytes) -> bytes:
    return hmac.digest(key, data, "sha256")


def _prepare(password: bytes) -> bytes:
    """SASLprep. As in Postgres, a password that it rejects is used as it is."""
    try:
        given = password.decode()
    except UnicodeDecodeError:
        return password
    spaced = (" " if stringprep.in_table_c12(letter) else letter for letter in given)
    text = "".join(letter for letter in spaced if not stringprep.in_table_b1(letter))
    if not text or any(prohibited(letter) for letter in text for prohibited in _PROHIBITED):
        return password
    right_to_left = [stringprep.in_table_d1(letter) for letter in text]
    if any(right_to_left) and (any(map(stringprep.in_table_d2, text)) or not (right_to_left[0] and right_to_left[-1])):
        return password
    return unicodedata.normalize("NFKC", text).encode()


def _end_point(certificate: bytes) -> bytes:
    """The certificate, hashed as its own signature is. In DER it is a sequence: contents, algorithm, signature."""
    fields, _ = _split(certificate)
    _, after_contents = _split(fields)
    algorithm, _ = _split(after_contents)
    named = (name for name, oids in _SIGNATURES.items() if any(bytes.fromhex(oid) in algorithm for oid in oids))
    return hashlib.new(next(named, "sha256"), certificate).digest()


def _split(der: bytes) -> tuple[bytes, bytes]:
    """The inside of the first element, and what follows it."""
    start, length = 2, der[1]
    if length & 0x80:
        start += length & 0x7F
        length = int.from_bytes(der[2:start])
    return der[start : start + length], der[start + length :]
