"""Arguments, messages and printed tables."""
