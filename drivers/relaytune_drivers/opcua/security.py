"""Certificates and passwords. Exactly what the config asks for is used, or nothing is."""

import os
import socket
from datetime import UTC, datetime
from pathlib import Path

from asyncua import Client, ua
from asyncua.crypto import cert_gen, security_policies, uacrypto
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.x509.oid import ExtendedKeyUsageOID

from relaytune.driver import Refused
from relaytune_drivers.opcua.config import OpcUaConfig

_EARLIEST_CLOCK = datetime(1970, 1, 1)  # a PLC whose clock was never set must find it valid too


def make_certificate(certificate: Path, private_key: Path, uri: str) -> None:
    """Make a self-signed certificate for one year, with a key that only its owner can read."""
    key = cert_gen.generate_private_key()
    names = [x509.UniformResourceIdentifier(uri), x509.DNSName(socket.gethostname())]
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    draft = cert_gen.generate_self_signed_app_certificate(key, "relaytune", {}, names, uses)
    made = x509.CertificateBuilder(
        draft.issuer,
        draft.subject,
        key.public_key(),
        draft.serial_number,
        _EARLIEST_CLOCK,
        draft.not_valid_after_utc.replace(tzinfo=None),
        list(draft.extensions),
    ).sign(key, hashes.SHA256())
    for path in (certificate, private_key):
        path.parent.mkdir(parents=True, exist_ok=True)
    private_key.touch(mode=0o600)
    private_key.write_bytes(cert_gen.dump_private_key_as_pem(key))
    as_pem = certificate.suffix == ".pem"
    encoding = serialization.Encoding.PEM if as_pem else serialization.Encoding.DER
    certificate.write_bytes(made.public_bytes(encoding))


def read_certificate(path: str, key: str) -> x509.Certificate:
    try:
        data = Path(path).read_bytes()
        if b"-----BEGIN" in data:
            return x509.load_pem_x509_certificate(data)
        return x509.load_der_x509_certificate(data)
    except (OSError, ValueError):
        raise Refused(f"{path} is missing or is no certificate. Check `driver.{key}`.") from None


def password(config: OpcUaConfig) -> str:
    if config.password_env not in os.environ:
        raise Refused(
            f"the password is missing. Set the environment variable {config.password_env}."
        )
    return os.environ[config.password_env]


async def secure(client: Client, config: OpcUaConfig) -> None:
    if config.username:
        client.set_user(config.username)
        client.set_password(password(config))
    mode = getattr(ua.MessageSecurityMode, config.security.replace("None", "None_"))
    name = "None" if config.security == "None" else config.policy
    policy = getattr(security_policies, f"SecurityPolicy{name}")
    offered = await client.connect_and_get_server_endpoints()
    fitting = [e for e in offered if (e.SecurityMode, e.SecurityPolicyUri) == (mode, policy.URI)]
    if not fitting:
        kinds = {
            f"{e.SecurityMode.name.rstrip('_')} with {str(e.SecurityPolicyUri).split('#')[-1]}"
            for e in offered
        }
        raise Refused(
            f'the server does not offer security = "{config.security}" with this policy. It '
            f"offers: {', '.join(sorted(kinds))}. Set `driver.security` and `driver.policy`."
        )
    if not (config.certificate and config.private_key and config.server_certificate):
        return
    trusted = _trusted(config.server_certificate, fitting[0].ServerCertificate or b"")
    _refuse_cleartext(config, fitting[0])
    ours, key = _own_identity(client, config.certificate, config.private_key)
    try:
        await client.set_security(policy, ours, key, server_certificate=trusted, mode=mode)
    except (ValueError, TypeError):
        raise Refused("`driver.private_key` is not a private key, or has a password.") from None


def why_distrusted(config: OpcUaConfig, code: str) -> str:
    """Many servers give one code for every fault of a certificate."""
    trust = f"Add {config.certificate} to its trusted ones"
    if not config.certificate:
        return f"the server asks for a certificate ({code}). Set `driver.security`."
    ours = read_certificate(config.certificate, "certificate")
    valid = f"{ours.not_valid_before_utc:%Y-%m-%d %H:%M} to {ours.not_valid_after_utc:%Y-%m-%d} UTC"
    if "TimeInvalid" in code:
        return (
            f"by the server's clock, our certificate is not valid ({code}): it is from {valid}. "
            "Set the server's clock, or check this computer's."
        )
    clock = f", and check that its clock is within {valid}" * (code == "BadSecurityChecksFailed")
    return f"the server does not trust our certificate ({code}). {trust}{clock}."


def _own_identity(
    client: Client, certificate: str, key: str
) -> tuple[bytes, uacrypto.CertProperties]:
    if not Path(certificate).exists() and not Path(key).exists():
        make_certificate(Path(certificate), Path(key), f"urn:{socket.gethostname()}:relaytune")
    ours = read_certificate(certificate, "certificate")
    if ours.not_valid_after_utc < datetime.now(UTC):
        raise Refused(
            f"our certificate {certificate} expired on {ours.not_valid_after_utc:%Y-%m-%d}, by "
            f"this computer's clock. Delete it and {key} to have new ones made, and tell the "
            "server to trust that."
        )
    try:  # servers insist that the client's URI is its certificate's
        names = ours.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        client.application_uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
    except (x509.ExtensionNotFound, IndexError):
        raise Refused(f"{certificate} has no application URI, so it is not for OPC UA.") from None
    try:
        data = Path(key).read_bytes()
    except OSError:
        raise Refused(f"{key} cannot be read. Check `driver.private_key`.") from None
    kind = "pem" if b"-----BEGIN" in data else "der"
    return ours.public_bytes(serialization.Encoding.DER), uacrypto.CertProperties(data, kind)


def _trusted(path: str, presented: bytes) -> bytes:
    certificate = read_certificate(path, "server_certificate")
    der = certificate.public_bytes(serialization.Encoding.DER)
    if not presented.startswith(der):  # a chain may follow it
        raise Refused(
            f"the server's certificate is not trusted: it is not {path} (SHA-256 "
            f"{certificate.fingerprint(hashes.SHA256()).hex()[:16]}…). If the server has a new "
            "one, export it there and name it in `driver.server_certificate`."
        )
    if certificate.not_valid_after_utc < datetime.now(UTC):
        raise Refused(
            f"the server's certificate expired on {certificate.not_valid_after_utc:%Y-%m-%d}. If "
            "the server's clock is behind, set that first. Then renew the certificate there."
        )
    return der


def _refuse_cleartext(config: OpcUaConfig, endpoint: ua.EndpointDescription) -> None:
    encrypted = config.security == "SignAndEncrypt"
    if not config.username or encrypted or config.allow_cleartext_password:
        return
    tokens = [
        t for t in endpoint.UserIdentityTokens or [] if t.TokenType == ua.UserTokenType.UserName
    ]
    if not tokens or (tokens[0].SecurityPolicyUri or "#None").endswith("#None"):
        raise Refused(
            'this server would take the password in the clear. Set security = "SignAndEncrypt", '
            "or accept that with allow_cleartext_password = true."
        )
