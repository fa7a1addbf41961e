import os

import pytest

from dtccli.config.program import arguments_of, server_name
from dtccli.config.resolve import resolve_settings
from dtccli.errors import InvalidInput


@pytest.mark.parametrize("form", ["{}", '"{}"', '& "{}"'])
def test_a_path_as_people_type_it(tmp_path, form):
    program = tmp_path / "Program Files (x86)" / "O'Brien" / "my bridge.exe"
    program.parent.mkdir(parents=True)
    program.touch(0o755)
    rest = r""" C:\temp\new.ini "D:\My Files\" --name='a b' \\host\share "" it's"""
    assert arguments_of(form.format(program) + rest) == [
        str(program),
        *(r"C:\temp\new.ini", "D:\\My Files\\", "--name=a b", r"\\host\share", "", "it's"),
    ]


def test_the_name_follows_the_words_alone():
    name = server_name(r"C:\Program Files\Acme\Bridge.exe --paper")
    assert name.startswith("local:bridge-")
    assert name == server_name(r'"C:\Program Files\Acme\Bridge.exe"  --paper')
    assert name != server_name(r"C:\Program Files\Acme\Bridge.exe --live")


def test_a_missing_program_is_named_whole():
    with pytest.raises(InvalidInput, match=r"no program C:\\No Such\\bridge.exe$"):
        arguments_of(r"C:\No Such\bridge.exe --key secret")


@pytest.mark.parametrize(
    ("line", "said"),
    [
        (r'server_command = "C:\temp\bridge.exe"', "single quotes"),
        ("""server_command = '"bridge --x'""", "not closed"),
        ("""server_command = '""'""", "no program"),
        ('server_command = "bridge"\nhost = "example.invalid"', "Remove one"),
    ],
)
def test_bad_settings(config, line, said):
    config.write_text(f"[profiles.p]\n{line}", "utf-8")
    with pytest.raises(InvalidInput, match=said):
        resolve_settings({"profile": "p"})


def test_which_server_is_meant(config, monkeypatch):
    config.write_text('default_profile = "demo"\n[profiles.p]\nserver_command = "a"', "utf-8")
    assert resolve_settings({"profile": "p"}).server.startswith("local:a-")
    assert not resolve_settings({"profile": "p", "host": "example.invalid"}).server_command
    fixed = resolve_settings({"profile": "p", "port": 11099})
    assert (fixed.server, fixed.effective_history_port) == ("127.0.0.1:11099", 11099)
    monkeypatch.setenv("DTC_SERVER_COMMAND", "b")
    assert not resolve_settings({}).demo
    assert not resolve_settings({"demo": True}).server_command


def test_windows_finds_a_bare_name_on_the_path_only(tmp_path, monkeypatch):
    installed = tmp_path / "bin" / "bridge.EXE"
    installed.parent.mkdir()
    for program in (installed, tmp_path / "bridge.EXE", tmp_path / "other.EXE"):
        program.touch(0o755)
    monkeypatch.setenv("PATH", os.pathsep.join([".", "", str(installed.parent)]))
    monkeypatch.setenv("PATHEXT", ".COM;.EXE")
    with monkeypatch.context() as patch:
        patch.setattr("sys.platform", "win32")
        assert arguments_of("bridge -v") == [str(installed), "-v"]
        assert arguments_of("bridge.EXE") == [str(installed)]
        with pytest.raises(InvalidInput, match="no program other"):
            arguments_of("other")
