"""What a preview has in common with the statements that closing then makes."""


def unnamed(statements):
    """Without the ids that closing gives them, and without the instant of closing."""
    names = {each["id"] for each in statements} | {""}

    def row(each):
        recount = {"recount": row(each["recount"])} if each.get("recount") else {}
        return each | recount | ({"statement_id": None} if each["statement_id"] in names else {})

    return [
        {
            **each,
            "id": None,
            "closed_at": None,
            "lines": list(map(row, each["lines"])),
            "adjustments": list(map(row, each["adjustments"])),
            "period_end": bool(each["lines"]) and each["period_end"],
        }
        for each in statements
    ]
