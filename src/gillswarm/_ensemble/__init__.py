"""Ensembles: dealing out work and gathering its results."""
