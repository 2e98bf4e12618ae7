"""The signals on which a broker or a supervisor saves its work and stops."""

import signal

# Windows sends SIGBREAK for Ctrl-Break, the one request that a program there can make of another's process group.
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]
