"""Estimates: their labels, files and plots."""
