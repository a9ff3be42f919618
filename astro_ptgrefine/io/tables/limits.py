"""The limits on the size of a table, checked before the work of reading it."""

MAX_ROWS = 10_000_000
MAX_COLUMNS = 2_000
MAX_CHIPS = 999
MAX_FITS_BYTES = 4_000_000_000
MAX_TEXT_BYTES = 250_000_000  # also for any compressed file, once it is unpacked
MAX_LINE_LENGTH = 100_000


def check_rows(rows: int, what: str) -> None:
    if rows > MAX_ROWS:
        raise ValueError(
            f"There are {rows:,} rows in {what}; the limit is {MAX_ROWS:,}. Keep the brightest "
            "sources, or those in the area that you need."
        )


def check_columns(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"It has {columns:,} columns; the limit is {MAX_COLUMNS:,}. Keep those that you need."
        )


def check_bytes(size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(
            f"It holds more than {limit / 1e6:,.0f} MB, the limit for its format. Keep the rows "
            f"and columns you need; plain FITS may reach {MAX_FITS_BYTES / 1e6:,.0f} MB."
        )
