"""Every DTC message, under its official struct and field names."""

from dtccli.protocol.messages.accounts import *
from dtccli.protocol.messages.depth import *
from dtccli.protocol.messages.history import *
from dtccli.protocol.messages.market import *
from dtccli.protocol.messages.session import *
from dtccli.protocol.messages.symbols import *
from dtccli.protocol.messages.trading import *
