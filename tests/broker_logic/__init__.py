"""The broker without sockets or islands."""
