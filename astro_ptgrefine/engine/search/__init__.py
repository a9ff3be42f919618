"""The search for the offset and twist at which two lists of stars agree beyond chance."""
