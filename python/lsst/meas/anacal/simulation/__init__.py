"""Skies and repositories to test on."""
