"""Finding frames whose WCS is far wrong: at any turn, either parity, and another scale or place.

What is found here is only a *seat*: a new place to start from. The frame must then lock there, and
pass the audit, as any other does.
"""
