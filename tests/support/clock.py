from dtccli.model.times import SECOND, now_micros


class Clock:
    """The simulator's time, moved by the test. It starts just after the last UTC midnight."""

    def __init__(self):
        self.now = now_micros() // (86_400 * SECOND) * 86_400 * SECOND + 30 * SECOND

    def __call__(self):
        return self.now

    def advance(self, seconds):
        self.now += int(seconds * SECOND)
