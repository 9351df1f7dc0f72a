"""The TLS flags of the commands that reach a broker without a configuration file."""

from typing import Annotated

import typer

CaFileFlag = Annotated[
    str | None, typer.Option("--ca-file", metavar="PEM", help="Authority to verify the broker by.")
]
CertFileFlag = Annotated[
    str | None, typer.Option("--cert-file", metavar="PEM", help="Client certificate.")
]
KeyFileFlag = Annotated[
    str | None, typer.Option("--key-file", metavar="PEM", help="Its private key.")
]
