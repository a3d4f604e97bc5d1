"""Taking a cell's mark of text off again, and the marks of identifiers. Pure."""

from meterline.base.values.cells import MISSING, cell_for, identifier_needs_mark, needs_mark


def unescaped(cell: str) -> str | None:
    """The text of a property's cell that is marked as text, or None if it is not."""
    return cell[1:] if cell.startswith("'") and needs_mark(cell) else None


def unescaped_identifier(cell: str) -> str | None:
    """As `unescaped`, for an id, a customer, an event type or a property's name."""
    return cell[1:] if cell.startswith("'") and identifier_needs_mark(cell) else None


def identifier_in(cell: str) -> str | None:
    """An identifier is never read as a number. None if it is missing."""
    if (marked := unescaped_identifier(cell)) is not None:
        return marked
    return None if cell.strip().lower() in MISSING else cell.strip()


def identifier_cell_for(value: object) -> str:
    if isinstance(value, str) and not identifier_needs_mark(value):
        return value
    return cell_for(value)
