"""Losses, policy sets, projections and the best fixed policy for given signals."""
