"""A key with a modifier, or the tail of an escape sequence, never trades, cancels or flattens."""

from itertools import product

import pytest
from prompt_toolkit.input.ansi_escape_sequences import ANSI_SEQUENCES, REVERSE_ANSI_SEQUENCES
from prompt_toolkit.input.vt100_parser import Vt100Parser
from prompt_toolkit.key_binding import KeyPress
from prompt_toolkit.keys import Keys

from dtccli.ui.ladder.keys import KeyGuard
from dtccli.ui.screens.keyboard import KeyDecoder, Press, characters_of
from tests.support.broker import sent
from tests.ui.ladder.test_trading_ladder import ESCAPE, TerminalLadder, venue  # noqa: F401

POLL = 0.01
SEQUENCES = {
    "\x1b[F": ["end"],
    "\x1bOF": ["end"],
    "\x1b[Z": ["shift-tab"],
    "\x1b[C": ["right"],
    "\x1bOB": ["down"],
    "\x1b[6~": ["pagedown"],
    "\x1bOS": [],  # F4
    "\x1b[1;5C": [],  # Ctrl+Right
    "\x1b[1;9F": [],
    "\x1bO2S": [],
    "\x1b\x1b[C": ["right"],
    "\x1b[[B": [],  # F2 on the Linux console
    "\x1b[b": [],  # rxvt's Shift+Down
    "\x1bOc": [],
    "\x1b[3$": [],
    "\x1b[98;3u": [],  # kitty's Alt+b
    "\x1b[102:70;4:1u": [],
    "\x1b[27;3;98~": [],  # xterm's
    "\x1b[?62;4c": [],
    "\x1b[MbFC": [],
    "\x1b[32;9;9M": [],
    "\x1b[<0;3;9M": ["click"],
    "\x1b[<0;3;9m": ["release"],
    "\x1b[<16;3;9M": ["other-button"],
    "\x1b[<35;3;9M": [],
    "\x1b[200~bF\x1b[201~": ["paste"],
    "\x9bF": ["end"],
}


def decoded(*pieces, pause=0.0):
    """Each piece goes through prompt_toolkit's parser, as it does from a terminal."""
    keys, presses, clock = [], [], 0.0
    parser, decoder = Vt100Parser(keys.append), KeyDecoder()
    for piece in pieces:
        for text, waited in ((piece, 0), ("", 0), ("", pause)):
            parser.feed_and_flush(text)
            clock += waited
            presses += decoder.decode(characters_of(keys), clock, clock + POLL)
            keys.clear()
    return presses


def names(*pieces, pause=0.0):
    return ["alt-" * each.has_alt + each.key for each in decoded(*pieces, pause=pause)]


@pytest.mark.parametrize(("sequence", "meaning"), SEQUENCES.items())
def test_a_sequence_is_one_key_however_it_is_split(sequence, meaning):
    cuts = [[sequence[:at], sequence[at:]] for at in range(len(sequence))] + [list(sequence)]
    for pieces, pause in product(cuts, (0, 0.25, 60)):
        found = [key for key in names(*pieces, "F", pause=pause) if key != "escape"]
        assert found == [*meaning, "F"], (pieces, pause)


def test_no_sequence_that_prompt_toolkit_knows_leaves_a_bare_character():
    for sequence in (each for each in ANSI_SEQUENCES if each.startswith(ESCAPE)):
        assert not [key for key in names(*sequence, pause=0.25) if len(key) == 1], sequence


@pytest.mark.parametrize(
    ("pieces", "pause", "keys"),
    [
        (["\x1bb"], 1, ["alt-b"]),
        (["\x1b\x1bF"], 1, ["alt-F"]),
        ([ESCAPE, "F"], 0.25, ["escape", "alt-F"]),
        ([ESCAPE, "\x1b[<35;3;9M"], 0.1, ["escape"]),
        ([ESCAPE, "F"], 0.5, ["escape", "F"]),
        ([ESCAPE, ESCAPE, "F"], 0.5, ["escape", "escape", "F"]),
        (["\x1b[", ESCAPE, "F"], 0.5, ["escape", "F"]),
        (["\x02\x06\r\x7f"], 0, ["ctrl-b", "ctrl-f", "enter", "backspace"]),
        (["\x1b[1;", "\x03"], 0, ["ctrl-c"]),
        (["\x1b]11;rgb:", "FF/bb/cc\a", "F"], 0.25, ["F"]),
        (["\x1bP>|", "Fbs\x1b\\", "F"], 0.25, ["alt-\\", "F"]),
        (["\x1b]", "F"], 3, ["F"]),
    ],
)
def test_escape_alt_and_ctrl(pieces, pause, keys):
    assert names(*pieces, pause=pause) == keys


def test_a_key_that_waited_while_the_terminal_held_us_up_may_have_had_alt():
    decoder = KeyDecoder()
    decoder.decode(ESCAPE, 0, POLL)
    assert decoder.decode("F", POLL, 5)[-1].has_alt


def test_what_an_older_windows_console_gives():
    keys = [
        KeyPress(Keys.Escape, ESCAPE),
        KeyPress("b"),
        KeyPress(Keys.WindowsMouseEvent, "LEFT;MOUSE_DOWN;3;9"),
        *(KeyPress(key, REVERSE_ANSI_SEQUENCES[key]) for key in (Keys.ControlRight, Keys.PageUp)),
        KeyPress(Keys.BracketedPaste, "F\r"),
    ]
    presses = KeyDecoder().decode(characters_of(keys), 0, 0)
    assert [(each.key, each.has_alt, each.text) for each in presses] == [
        ("b", True, ""),
        ("pageup", False, ""),
        ("paste", False, "F\r"),
    ]


@pytest.mark.parametrize(("key", "pause", "is_held"), [("b", 0.03, True), ("F", 0.3, False)])
def test_the_same_key_after_one_with_alt(key, pause, is_held):
    guard = KeyGuard()
    guard.is_held(Press(key, 0, 0, has_alt=True))
    assert guard.is_held(Press(key, pause, pause)) == is_held


def test_in_a_real_terminal(venue):  # noqa: F811
    with TerminalLadder(venue.server) as ladder:
        ladder.press("\x1bA", "A with Alt")
        ladder.move(-1)
        ladder.arm()
        for key in "bSFC":
            ladder.press(ESCAPE + key, f"{key} with Alt")
        for head, tail in (("\x1b[", "F"), (ESCAPE, "[C"), ("\x1bO", "S"), ("\x1b[1;5", "B")):
            ladder.send(head)
            ladder.rest(0.1)
            ladder.send(tail)
        ladder.mouse(8, "BID", "3999.00")
        ladder.move(1)
        ladder.press("g\x1bF4001", lambda: "4001" in "".join(ladder.screen.display[-2:]))
        ladder.press("\r", lambda: ladder.cursor == 4001)
        assert "ARMED" in ladder.text and not sent(venue.server)
        ladder.press("\x1bb", "b with Alt")
        ladder.press(ESCAPE, lambda: "with Alt" not in ladder.text)
        ladder.press("F", "flatten ESZ4: flat")
    assert [each["Type"] for each in sent(venue.server)] == [203, 209]
