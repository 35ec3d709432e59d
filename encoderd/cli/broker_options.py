"""This module holds the options of the subcommands that go through the broker."""

import os
import sys
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from encoderd.config.gateway import GatewayConfig

_PASSWORD_VARIABLE = "ENCODERD_PASSWORD"

simulate_option = click.option(
    "--simulate", is_flag=True, help="Give this if the gateway was started with --simulate."
)
username_option = click.option(
    "--username",
    metavar="NAME",
    help=f"Log in as this user, not as the gateway. Its password is ${_PASSWORD_VARIABLE}, "
    "or is asked for.",
)


def as_cli_client(config: "GatewayConfig", simulate: bool, username: str | None) -> "GatewayConfig":
    """Returns the configuration with the topics and the login that the options ask for."""
    from pydantic import SecretStr

    if simulate:
        config = config.simulated()
    if username is None:
        return config
    password = os.environ.get(_PASSWORD_VARIABLE)
    if password is None:
        if not sys.stdin.isatty():
            raise click.UsageError(f"without a terminal, --username needs ${_PASSWORD_VARIABLE}")
        password = click.prompt("Password", hide_input=True, err=True)
    if not (username + password).isprintable() or len(username + password) > 8192:
        raise click.UsageError("the user's name and password must be printable text")
    login = {"username": username, "password": SecretStr(password)}
    return config.model_copy(update={"mqtt": config.mqtt.model_copy(update=login)})
