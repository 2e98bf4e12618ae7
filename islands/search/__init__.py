"""Every search, the protocol that they share, and the combinators that join them. None does any I/O."""
