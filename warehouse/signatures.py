"""Ed25519 keys as PEM files, and the statement that an approver signs."""

from __future__ import annotations

import os
from pathlib import Path

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from ..actuarial.errors import InputError
from .log import Entry
from .store import to_json

PASSWORD = "GRADUANT_KEY_PASSWORD"
_SIGNED = ("manifest", "effective", "reason", "signed_at")


def _password() -> bytes | None:
    return os.environ.get(PASSWORD, "").encode() or None


def create_key(path: Path) -> Path:
    """Write a private key that only its owner may read, and return the path of its public half."""
    public = path.with_name(f"{path.name}.pub")
    if taken := next((file for file in (path, public) if file.exists()), None):
        raise InputError(f"{taken} exists, and a key is never overwritten. Choose another name.")
    key = Ed25519PrivateKey.generate()
    password = _password()
    protection = serialization.BestAvailableEncryption(password) if password else serialization.NoEncryption()
    path.touch(mode=0o600, exist_ok=False)
    path.write_bytes(
        key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, protection)
    )
    public.write_bytes(public_pem(key.public_key().public_bytes_raw().hex()))
    return public


def private_key(path: Path) -> Ed25519PrivateKey:
    content = path.read_bytes()
    try:
        key = serialization.load_pem_private_key(content, _password() if b"ENCRYPTED" in content else None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise InputError(
            f"{path} cannot be read as a private Ed25519 key in PEM form. If it has a password, put that in "
            f"{PASSWORD}; `graduant keys new` makes a key."
        )
    return key


def public_key(path: Path) -> str:
    """The key's 32 bytes in hexadecimal, as the log holds it."""
    try:
        key = serialization.load_pem_public_key(path.read_bytes())
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PublicKey):
        raise InputError(f"{path} is not a public Ed25519 key in PEM form. Give the file that ends in .pub.")
    return key.public_bytes_raw().hex()


def public_pem(key: str) -> bytes:
    return Ed25519PublicKey.from_public_bytes(bytes.fromhex(key)).public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )


def statement(release: str, approver: str, facts: dict[str, str]) -> bytes:
    """The manifest's hash ties the signature to every file of the release."""
    return to_json({"approve": release, "by": approver, **{key: facts[key] for key in _SIGNED}}).encode()


def is_genuine(approval: Entry) -> bool:
    try:
        key = Ed25519PublicKey.from_public_bytes(bytes.fromhex(approval.facts["key"]))
        signed = statement(approval.subject, approval.actor, approval.facts)
        key.verify(bytes.fromhex(approval.facts["signature"]), signed)
    except (InvalidSignature, ValueError, KeyError):
        return False
    return True
