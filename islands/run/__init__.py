"""A job from the caller's side: submitting it, polling it, checking it and decoding its result."""
