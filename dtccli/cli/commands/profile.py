"""`dtc profile`: the named sets of settings in the config file."""

import os
from collections.abc import Mapping

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import Decorator, complete_profile, group, options
from dtccli.config.commandline import command_line
from dtccli.config.settings import SPECS, SWITCH, Settings, flag_of
from dtccli.errors import InvalidInput
from dtccli.ui.messages import notify

_SECRET = ("password_command", "logon_text", "server_command")


def _complete_key(context: click.Context, parameter: click.Parameter, typed: str) -> list[str]:
    return [name for name in SPECS if name.startswith(typed)]


def _setting_option(name: str) -> Decorator:
    """Declare a flag for a setting that is a flag of no other command."""
    spec = SPECS[name]
    if spec.kind is SWITCH:
        return click.option(flag_of(name), is_flag=True, help=spec.help)
    return click.option(flag_of(name), metavar=spec.metavar, help=spec.help)


name_argument = click.argument("name", shell_complete=complete_profile)
value_options = options(
    click.argument("pairs", nargs=-1, metavar="[KEY=VALUE]...", shell_complete=_complete_key),
    *(_setting_option(name) for name, spec in SPECS.items() if not spec.is_flag),
)


@group(
    "dtc profile add desk --host 192.168.1.20 --account Sim1 --max-quantity 5",
    "dtc profile use demo",
)
def profile() -> None:
    """Keep named sets of settings in the config file."""


@profile.command(examples=["dtc profile add desk --host 192.168.1.20 --account Sim1 --read-only"])
@click.argument("name")
@value_options
@pass_app
def add(app: App, name: str, pairs: tuple[str, ...], **flags: str | bool | None) -> None:
    """Add a profile, from settings given as flags or as KEY=VALUE."""
    from dtccli.config.editing import add_profile

    add_profile(name, _values(app, pairs, flags))
    notify(f"added {name}; use it with --profile {name}, or `dtc profile use {name}`")


@profile.command("set", examples=["dtc profile set desk max_quantity=2 --unset read_only"])
@name_argument
@value_options
@click.option(
    "--unset", multiple=True, metavar="KEY", shell_complete=_complete_key, help="Remove a setting."
)
@pass_app
def set_values(
    app: App, name: str, unset: tuple[str, ...], pairs: tuple[str, ...], **flags: str | bool | None
) -> None:
    """Change a profile's settings."""
    from dtccli.config.editing import change_profile

    values = _values(app, pairs, flags)
    if not values and not unset:
        raise InvalidInput("say what to change: KEY=VALUE, a setting's flag, or --unset KEY")
    change_profile(name, values, unset)


def _values(app: App, pairs: tuple[str, ...], flags: Mapping[str, object]) -> dict[str, object]:
    """Gather the settings that were typed as flags or as KEY=VALUE. A pair wins over a flag."""
    if app.flags.keys() & {"profile", "demo"}:
        raise InvalidInput("--profile and --demo are not settings that a profile can hold")
    if len(pairs) == 2 and "=" not in pairs[0]:  # KEY VALUE
        pairs = ("=".join(pairs),)
    values = app.flags | {key: value for key, value in flags.items() if value}
    for pair in pairs:
        if "=" not in pair:
            raise InvalidInput("write each setting as KEY=VALUE")
        key, value = pair.split("=", 1)
        values[key.replace("-", "_")] = value
    return values


@profile.command("list", examples=["dtc profile list"])
@pass_app
def list_profiles(app: App) -> None:
    """List the profiles."""
    from dtccli.config.profiles import load_profiles
    from dtccli.config.settings import DEMO
    from dtccli.ui import columns

    profiles = load_profiles()
    stored = {
        name: Settings(**values, demo=name == DEMO) for name, values in profiles.by_name.items()
    }
    records = [
        {
            "name": name,
            "default": name == profiles.default,
            "server": settings.server,
            "account": settings.account or None,
            "read_only": settings.read_only,
        }
        for name, settings in stored.items()
    ]
    app.output.listing(records, columns.PROFILES)


@profile.command(examples=["dtc profile show", "dtc profile show demo --format json"])
@click.argument("name", required=False, shell_complete=complete_profile)
@pass_app
def show(app: App, name: str | None) -> None:
    """Show each setting in force and where it comes from. Secrets are masked."""
    from dtccli.config.paths import config_file
    from dtccli.ui import columns

    if name:
        app.flags["profile"] = name
    settings = app.settings
    records = [
        {
            "setting": key,
            "value": _shown_value(settings, key),
            "source": settings.sources.get(key, "default"),
        }
        for key in SPECS
    ]
    if os.environ.get("DTC_PASSWORD"):
        records.append({"setting": "password", "value": "(set)", "source": "DTC_PASSWORD"})
    notify(f"profile {settings.profile or '(none)'}, from {config_file()}")
    app.output.listing(records, columns.SETTINGS)


def _shown_value(settings: Settings, key: str) -> object:
    """Return a setting as `profile show` gives it: a secret masked, and None if it is unset."""
    if key == "history_port":
        return settings.effective_history_port
    if key == "port" and settings.wants_free_port:
        return None
    value = getattr(settings, key)
    if key in _SECRET and value:
        return "(set)"
    if isinstance(value, Mapping):
        value = ",".join(f"{name}={each}" for name, each in value.items())
    return None if value == "" else value


@profile.command(examples=["dtc profile use demo", "dtc profile use --none"])
@click.argument("name", required=False, shell_complete=complete_profile)
@click.option("--none", is_flag=True, help="Have no default profile.")
def use(name: str | None, none: bool) -> None:
    """Make a profile the default."""
    from dtccli.config.editing import use_profile

    if bool(name) == none:
        raise InvalidInput("give a profile's name, or --none")
    use_profile(name)
    notify(f"commands now use the profile {name}" if name else "there is no default profile now")


@profile.command(examples=["dtc profile remove desk"])
@name_argument
def remove(name: str) -> None:
    """Remove a profile."""
    from dtccli.config.editing import remove_profile

    was_default = remove_profile(name)
    if was_default:
        notify(f"removed {name}; there is no default profile now")
    else:
        notify(f"removed {name}")


@profile.command(examples=["dtc profile password desk"])
@name_argument
@pass_app
def password(app: App, name: str) -> None:
    """Ask for a profile's password and keep it in the system keyring."""
    from dtccli.config.passwords import save_to_keyring

    app.flags["profile"] = name
    if not app.settings.user:
        line = command_line("profile", "set", name, "user=NAME")
        raise InvalidInput(f"the profile needs a user first: `{line}`")
    save_to_keyring(app.settings, app.ask_password())
    notify(f"kept in the keyring, for {app.settings.user} at {app.settings.host} only")
