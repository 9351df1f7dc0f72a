"""Where the NATS cluster is, how to log in, and how much it keeps. Light to import."""

from dataclasses import dataclass
from typing import Annotated

from stream_adapters.host.login import Login, host_and_port
from stream_engine.settings import Checked, Range

PASSWORD_ENV = "CARDIORESP_NATS_PASSWORD"
DEFAULT_PORT = 4222


@dataclass(frozen=True, kw_only=True)
class ClusterSettings(Checked, Login):
    """A NATS JetStream cluster, in place of a broker."""

    url: Annotated[str, "nats://HOST:PORT, or tls://HOST:PORT; several with commas"] = (
        "nats://127.0.0.1:4222"
    )
    username: Annotated[str | None, "Name to log in with"] = None
    password_env: Annotated[str, "Environment variable that holds the password"] = PASSWORD_ENV
    password_file: Annotated[str | None, "File that holds the password, used instead"] = None
    ca_file: Annotated[str | None, "Authority to verify the servers by; else the system's"] = None
    cert_file: Annotated[str | None, "Client certificate, in PEM"] = None
    key_file: Annotated[str | None, "Its private key, if in a file of its own"] = None
    prefix: Annotated[str, "First level of every topic"] = "cardioresp"
    keep_s: Annotated[
        float, "How long the servers keep packets and results", Range(3600, 31_536_000)
    ] = 172_800.0
    keep_gb: Annotated[
        float | None, "Most that each of the two streams may hold", Range(0.01, 1_000_000)
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for url in self.url.split(","):
            self._check_address(url.strip(), "cluster", "nats", "tls")
        self._check_login("tls")

    @property
    def tls(self) -> bool:
        return "tls://" in self.url.lower()

    @property
    def servers(self) -> list[str]:
        """Each as HOST:PORT."""
        return [host_and_port(url.strip(), DEFAULT_PORT) for url in self.url.split(",")]

    @property
    def address(self) -> str:
        """The cluster as messages name it."""
        return f"{'tls' if self.tls else 'nats'}://{','.join(self.servers)}"
