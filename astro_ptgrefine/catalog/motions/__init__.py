"""Stars that move: linking them across epochs, and fitting their tracks."""
