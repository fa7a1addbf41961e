"""Finds the password: DTC_PASSWORD, the password command, the keyring, then a prompt."""

import os
from collections.abc import Callable
from dataclasses import replace

from dtccli.config.settings import Settings
from dtccli.errors import InvalidInput
from dtccli.files import decode_file

KEYRING_SERVICE = "dtc"


def with_password(
    settings: Settings,
    notify: Callable[[str], None],
    ask: Callable[[], str] | None = None,
    *,
    unattended: bool = False,
    is_feed: bool = False,
) -> Settings:
    """Return the settings with the password filled in from the first source that has one.

    If `unattended`, the password command cannot prompt, and must finish within the timeout.
    `is_feed` says that the settings are for a separate data server, that of the `data_profile`.
    """
    if settings.password or settings.demo:
        return settings
    # DTC_PASSWORD is for the server that takes orders, and must not go to a data server.
    password = None if is_feed else os.environ.get("DTC_PASSWORD")
    if password is None:
        password = _stored_password(settings, notify, unattended)
    if password is None and settings.user and ask:
        password = ask()
    return replace(settings, password=password or "")


def _stored_password(
    settings: Settings, notify: Callable[[str], None], unattended: bool
) -> str | None:
    if settings.password_command:
        from_profile = settings.sources.get("password_command", "").startswith("profile")
        if from_profile and settings.host.lower() != settings.profile_host.lower():
            notify(
                f"the password of profile {settings.profile} is for {settings.profile_host}, "
                f"so it is not sent to {settings.host}. Set DTC_PASSWORD if that needs one."
            )
            return None
        timeout = settings.timeout if unattended else None
        return _run_command(settings.password_command, timeout)
    if settings.profile and settings.user:
        return _from_keyring(settings)
    return None


def _run_command(command: str, timeout: float | None) -> str:
    """Return the first line that the command prints. With a timeout, it gets no terminal."""
    import subprocess

    quiet = subprocess.DEVNULL if timeout else None
    # Without this variable, Windows looks for the program in the working folder before PATH.
    environment = os.environ | {"NoDefaultCurrentDirectoryInExePath": "1"}
    try:
        done = subprocess.run(
            command,
            shell=True,
            env=environment,
            stdin=quiet,
            stdout=subprocess.PIPE,
            stderr=quiet,
            timeout=timeout,
        )
    except subprocess.TimeoutExpired:
        raise InvalidInput(f"password_command took more than {timeout:g} s") from None
    if done.returncode:
        raise InvalidInput(f"password_command failed with exit code {done.returncode}")
    return decode_file(done.stdout, "password_command").partition("\n")[0]


def _keyring_entry(settings: Settings) -> str:
    # The host is part of the key, so no other host can be sent this password.
    return f"{settings.profile}:{settings.user}@{settings.host.lower()}"


def _from_keyring(settings: Settings) -> str | None:
    try:
        import keyring

        return keyring.get_password(KEYRING_SERVICE, _keyring_entry(settings))
    except Exception:  # backends raise what they like, as when cron gives them no D-Bus
        return None


def save_to_keyring(settings: Settings, password: str) -> None:
    try:
        import keyring
    except ImportError:
        raise InvalidInput("this needs the keyring package: pip install keyring") from None
    try:
        keyring.set_password(KEYRING_SERVICE, _keyring_entry(settings), password)
    except Exception as error:
        raise InvalidInput(f"no keyring is available; use password_command. ({error})") from None
