import json

import pytest

from dtccli.protocol.masking import MASK, Secrets


def test_a_password_is_masked_as_json_escapes_it():
    password = 'pa"ss\\wörd'
    assert Secrets(password).masked_text(json.dumps([password])) == f'["{MASK}"]'


def test_only_what_may_have_been_cut_loses_the_start_of_a_password():
    secrets = Secrets("hunter22")
    assert secrets.masked_text("a hunt") == "a hunt"
    assert secrets.masked_field("a hunt") == f"a {MASK}"
    assert secrets.masked_quotations('hunter22 "a hun"') == f'hunter22 "a {MASK}"'


def test_loose_masking_takes_any_case_and_parts_at_either_end():
    assert Secrets("Hedgerow").masked_loosely("row HEDGEROW hed") == f"{MASK} {MASK} {MASK}"


def test_an_empty_password_masks_nothing():
    assert Secrets("").masked_text("text") == Secrets("").masked_loosely("text") == "text"


@pytest.mark.parametrize("echo", ["AB C&D/EF", "ab c&d/ef", "Ab%20c%26D%2FeF", "Ab+c%26D%2FeF"])
def test_a_password_is_masked_in_one_case_and_as_a_url_has_it(echo):
    assert Secrets("Ab c&D/eF").masked_field(f"no {echo}!") == f"no {MASK}!"


def test_a_short_password_does_not_mask_a_symbol():
    assert Secrets("esz4").masked_text("ESZ4") == "ESZ4"
