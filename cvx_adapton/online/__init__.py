"""AdaptOn, its rivals and the compiled step."""
