"""Mergeable summaries, intervals and two-sample tests."""
