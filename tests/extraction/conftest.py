from tests.end_to_end.conftest import rng, seed  # noqa: F401
