import pytest

from dtccli.config.profiles import load_profiles
from dtccli.errors import InvalidInput

DESK = '[profiles.desk]\nuser = "ann"\n'


@pytest.mark.parametrize("text", ["# Société\n" + DESK, 'version = "1"\n' + DESK])
def test_a_file_that_an_old_editor_saved(config, text):
    config.write_bytes(text.encode("cp1252"))
    assert load_profiles().named("desk") == {"user": "ann"}


def test_no_break_spaces(config):
    config.write_bytes(DESK.replace(" ", "\xa0").encode())
    assert load_profiles().named("desk") == {"user": "ann"}


def test_an_unknown_code_page_is_never_guessed_at(dtc, config):
    config.write_bytes(saved := ("# Société\n" + DESK).encode("cp1252"))
    assert (dtc("profile", "add", "other").code, config.read_bytes()) == (2, saved)
    config.write_bytes(DESK.replace("ann", "René").encode("cp1252"))
    with pytest.raises(InvalidInput, match="line 2: not UTF-8"):
        load_profiles()
