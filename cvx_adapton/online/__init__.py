"""AdaptOn, its rivals and the compiled step."""

ALGORITHM_VERSION = 8
"""Raised whenever a seeded run of a learner gives other numbers, so that stored runs never mix."""
