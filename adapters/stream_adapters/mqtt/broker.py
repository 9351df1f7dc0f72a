"""Where the MQTT broker is and how to log in. The settings name secrets and never hold one."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import unquote, urlsplit

from stream_engine.errors import InputError
from stream_engine.settings import Checked, Range

if TYPE_CHECKING:
    import ssl

PASSWORD_ENV = "CARDIORESP_MQTT_PASSWORD"
DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
_HOST = re.compile(r"[\w-]{1,63}(\.[\w-]{1,63})*\.?|[0-9a-f:.]+(%\w+)?")
_PREFIX = re.compile(r"[\w.-]+(/[\w.-]+)*")


@dataclass(frozen=True, kw_only=True)
class BrokerSettings(Checked):
    """The MQTT broker."""

    url: Annotated[str, "mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS"] = "mqtt://127.0.0.1:1883"
    username: Annotated[str | None, "Name to log in with"] = None
    password_env: Annotated[str, "Environment variable that holds the password"] = PASSWORD_ENV
    password_file: Annotated[str | None, "File that holds the password, used instead"] = None
    ca_file: Annotated[str | None, "Authority to verify the broker by; else the system's"] = None
    cert_file: Annotated[str | None, "Client certificate, in PEM"] = None
    key_file: Annotated[str | None, "Its private key, if in a file of its own"] = None
    prefix: Annotated[str, "First level of every topic"] = "cardioresp"
    keepalive_s: Annotated[int, "A frozen broker is noticed in twice this", Range(1, 3600)] = 10
    mqtt5: Annotated[bool, "Whether to try MQTT 5 before 3.1.1"] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_url()
        if not _PREFIX.fullmatch(self.prefix):
            raise InputError(
                f"prefix {self.prefix!r} cannot begin a topic: use letters, digits and '_ . - /'"
            )
        if not self.tls and (self.ca_file or self.cert_file or self.key_file):
            raise InputError("certificates are only used with TLS: begin the url with mqtts://")
        if self.key_file and not self.cert_file:
            raise InputError("key_file needs the cert_file that it belongs to")
        if self.password_file and not self.login:
            raise InputError("password_file needs a username")

    def _check_url(self) -> None:
        if ":" in self.url.split("://", 1)[-1].rpartition("@")[0]:
            raise InputError(
                "the broker address holds a password, which other users could read: write "
                f"mqtt://USER@HOST:PORT and put the password in {self.password_place}"
            )
        try:
            parts = urlsplit(self.url)
            valid = (
                parts.scheme in DEFAULT_PORTS
                and _HOST.fullmatch(parts.hostname or "") is not None
                and parts.port != 0
                and not (parts.path.strip("/") or parts.query or parts.fragment)
            )
        except ValueError:
            valid = False
        if not valid:
            shown = re.split(r"[?#]", self.url.rpartition("@")[2])[0]
            raise InputError(
                f"'{shown}' is not a broker address: write mqtt://HOST:PORT, or "
                "mqtts://HOST:PORT for TLS, with a port from 1 to 65535"
            )

    @property
    def tls(self) -> bool:
        return urlsplit(self.url).scheme == "mqtts"

    @property
    def host(self) -> str:
        return urlsplit(self.url).hostname or ""

    @property
    def port(self) -> int:
        parts = urlsplit(self.url)
        return parts.port or DEFAULT_PORTS[parts.scheme]

    @property
    def address(self) -> str:
        """The broker as messages name it."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{urlsplit(self.url).scheme}://{host}:{self.port}"

    @property
    def login(self) -> str | None:
        return self.username or unquote(urlsplit(self.url).username or "") or None

    @property
    def password_place(self) -> str:
        """For messages. A name that leads nowhere may be the password itself, and is not shown."""
        if self.password_file is not None:
            return "the file that password_file names"
        if self.password_env == PASSWORD_ENV or self.password_env in os.environ:
            return self.password_env
        return "the environment variable that password_env names, which is not set"

    def read_password(self) -> str | None:
        if self.password_file is None:
            return os.environ.get(self.password_env)
        try:
            return Path(self.password_file).expanduser().read_text("utf-8-sig").rstrip("\r\n")
        except (OSError, ValueError, RuntimeError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is not a UTF-8 text file"
            raise InputError(
                f"cannot read {self.password_place} ({cause}): give it the path of a file that "
                "holds the password"
            ) from None

    def tls_context(self) -> "ssl.SSLContext | None":
        """A context that verifies the broker's certificate and name, or None without TLS."""
        if not self.tls:
            return None
        import ssl

        ca, cert, key = (
            Path(name).expanduser() if name else None
            for name in (self.ca_file, self.cert_file, self.key_file)
        )
        try:
            context = ssl.create_default_context(cafile=ca)
        except OSError as error:
            raise InputError(f"cannot use ca_file {ca}: {error.strerror}") from None
        try:
            if cert:
                # The empty password keeps OpenSSL from prompting on the terminal.
                context.load_cert_chain(cert, key, password="")
        except OSError as error:
            raise InputError(
                f"cannot use cert_file {cert} with its key ({error.strerror}): both must be "
                "readable PEM files that belong together, the key without a passphrase"
            ) from None
        return context
