import json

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
