"""Deciding what to believe, from the final state alone, whichever search led to it."""
