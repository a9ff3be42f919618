"""Verification of the matches from the final state alone, whichever search led to it."""
