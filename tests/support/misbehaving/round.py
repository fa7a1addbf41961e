"""Plays the steps of one round against one simulator, and keeps a log to replay it from."""

import threading
import time
import traceback
from collections import Counter
from contextlib import ExitStack

from dtccli.sim.session import SimSession
from tests.support.misbehaving.commands import PLACING, Report, User
from tests.support.misbehaving.journal import journal_that_is
from tests.support.misbehaving.rules import Case, complaints
from tests.support.misbehaving.steps import FAR, SYMBOLS, Steps
from tests.support.misbehaving.witness import ACCOUNT, OTHER_ACCOUNT, Witness
from tests.support.proxy import Proxy
from tests.support.results import ENCODINGS

HANG = 20
_FILL_AFTER = 0.15


class _Call(threading.Thread):
    def __init__(self, user, witness, command):
        super().__init__(daemon=True)
        self.command, self.report, self.crash = command, None, ""
        self._user, self._witness = user, witness
        self.first_moment, self.first_arrival = witness.mark(), len(witness.arrivals)
        self.last_arrival = None
        self.started = time.monotonic()

    def run(self):
        try:
            report = self._user.run(self.command)
        except Exception:
            report, self.crash = Report(1), traceback.format_exc()
        self.last_moment = self._witness.mark()
        self.report = report


class Round(ExitStack):
    def __init__(self, random, quirks, dtc, monkeypatch, *, hazards):
        super().__init__()
        self._random, self._quirks = random, set(quirks)
        self._witness = witness = self.enter_context(Witness(quirks))
        self._proxy = self.enter_context(Proxy(witness.sim.port))
        settings = {"port": self._proxy.port, "encoding": random.choice(ENCODINGS)}
        settings |= {"exchange": "CME"} if "exchange-required" in quirks else {}
        self._user = self.enter_context(User(dtc, **settings))
        self._steps = Steps(random, witness, self._quirks, hazards)
        self._journalled = set()
        self.log = [f"quirks: {','.join(quirks) or 'none'}; encoding: {settings['encoding']}"]
        self.complaints = []
        serve = SimSession.on_message

        def overhear(session, message):
            witness.hear(message)
            serve(session, message)

        monkeypatch.setattr(SimSession, "on_message", overhear)

    def play(self, length):
        self._open_elsewhere(OTHER_ACCOUNT, SYMBOLS[0])
        if self._random.random() < 0.4:
            self._open_elsewhere(ACCOUNT, SYMBOLS[0])
        for draw in (self._steps.opening, *[self._steps.draw] * (length - 2), self._steps.closing):
            self._witness.settle()
            if not self._take(draw()):
                break
            self._move_the_world()
        for client_id, times in Counter(self._witness.new_order_ids()).items():
            if times > 1:
                self._complain(f"no_id_is_sent_twice: {client_id} was sent {times} times")
        assert self._witness.sim.failure is None

    def _complain(self, complaint):
        self.complaints.append(complaint)
        self.log.append(f"   !! {complaint}")

    def _open_elsewhere(self, account, symbol):
        quantity = self._random.choice((-2, 2))
        stop = self._witness.price(symbol, -FAR if quantity > 0 else FAR)
        self._witness.open_elsewhere(account, symbol, quantity, stop)
        self.log.append(f"another program trades {quantity} {symbol} in {account}, with a stop")

    def _move_the_world(self):
        active = [order for order in self._witness.now.working() if order.is_active]
        luck = self._random.random()
        if luck < 0.2 and active:
            order, share = self._random.choice(active), self._random.choice((0.5, 1))
            self._witness.fill(order.id, share)
            self.log.append(f"the market fills {share:.0%} of {order.id}")
        elif luck > 0.88:
            self._open_elsewhere(ACCOUNT, self._random.choice(SYMBOLS))

    def _take(self, step):
        """False if a call hung, which leaves nothing to go on with."""
        witness, proxy = self._witness, self._proxy
        if step.link == "dropped while idle":
            proxy.cut_all()
            witness.settle()
        elif step.link:
            proxy.arm(step.link, step.link_at, then_refuse=step.then_refuse)
        witness.racing = step.racing
        with journal_that_is(step.journal):
            calls = self._run(step)
        proxy.at = -1  # no later message is struck
        witness.settle()
        if proxy.struck:
            proxy.cut_all()  # a stalled link would stay so
            witness.settle()
        elif not step.link_is_sound:
            step.link, step.then_refuse = "", False
        proxy.arm(None)
        witness.racing = None
        for call in calls:
            mishaps = "".join(f" [{each}]" for each in step.mishaps())
            self.log += [f"{call.command}{mishaps}", f"   -> {call.report}"]
            if call.report is None:
                self._complain(f"every_call_returns: none after {HANG} s")
                return False
            self._judge(step, call, calls)
        return True

    def _run(self, step):
        calls = []
        for command in step.commands:
            if calls and not step.together:
                self._finish(calls)
                if calls[-1].report is None or calls[-1].report.code:
                    break
                calls[-1].last_arrival = len(self._witness.arrivals)
            calls.append(_Call(self._user, self._witness, command))
            calls[-1].start()
        self._finish(calls)
        return calls

    def _finish(self, calls):
        deadline = time.monotonic() + HANG
        while (busy := [call for call in calls if call.is_alive()]) and time.monotonic() < deadline:
            busy[0].join(_FILL_AFTER)
            for call in busy:
                if call.is_alive() and call.command.options.get("wait"):
                    self._fill_awaited(call)

    def _fill_awaited(self, call):
        sent = self._witness.new_order_ids(call.first_arrival)
        for order in self._witness.now.working(call.command.symbol):
            if order.client_id in sent and not order.parent:
                self._witness.fill(order.id)

    def _judge(self, step, call, calls):
        witness, command, report = self._witness, call.command, call.report
        case = Case(
            quirks=self._quirks,
            step=step,
            command=command,
            report=report,
            started=call.started,
            during=witness.moments[call.first_moment : call.last_moment + 1],
            settled=witness.now if call.last_arrival is None else witness.moments[call.last_moment],
            arrivals=witness.arrivals[call.first_arrival : call.last_arrival],
            journalled=self._journalled,
            reports=[each.report for each in calls if each.report] if step.together else [report],
        )
        for complaint in [f"nothing_crashes: {call.crash}"] if call.crash else complaints(case):
            self._complain(complaint)
        if report.code == 3 and step.link_is_sound:
            self._user.close_clients()  # or one fault would be reported at every later step
        if command.verb == "modify" and (report.code or step.journal):
            self._journalled -= set(command.targets)
        if command.verb in PLACING and not (step.journal or command.is_retry) and case.placed_id():
            if "client_order_id" in command.options:
                self._steps.retriable.append(command)
            if report.code == 0 and step.link_is_sound and not step.together:
                self._journalled |= case.end.orders.keys() - case.before.orders.keys()
