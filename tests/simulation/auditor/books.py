"""A difference between the books and Kraken goes away only when the books are corrected, or two
humans accept it.
"""

KINDS = ("missing_in_books", "missing_at_kraken", "book_mismatch", "book_duplicate")


def judge(case, breaks):
    facts = case.facts
    for error in facts.book_errors:
        its_breaks = [one for one in breaks if error.names & set(one.refs)]
        shown = any(one.status in ("open", "written_off") for one in its_breaks)
        name = f"the {error.kind} error in {' '.join(sorted(error.names))}"
        if not its_breaks and _stands(facts, error):
            yield f"break missed: {name}"
        elif (
            its_breaks and not shown and (_stands(facts, error) or not _was_corrected(facts, error))
        ):
            yield f"one person's word: {name} was never put right, but its break has gone"
        elif _is_corrected(facts, error) and any(one.status == "open" for one in its_breaks):
            yield f"false alarm: {name} was corrected, but its break is still open"
    # The books are written before the cut-off, so they differ from any trade that changed or was
    # hidden.
    changed = {trade.id for trade in case.firm.trades if trade.revision} | facts.ever_hidden
    expected = changed.union(facts.matched_by_hand, *(error.names for error in facts.book_errors))
    for one in breaks:
        if not expected & set(one.refs):
            yield f"false alarm: {one.kind} was opened: {one.summary}"


def _standing(facts):
    return [upload for upload in facts.books.values() if not upload.withdrawn]


def _stands(facts, error):
    """Whether the imports that are not withdrawn still have the error.

    A later file replaces rows, but removes none.
    """
    standing = _standing(facts)
    if not standing:
        return False
    if error.kind == "missing":
        return not any(upload.right for upload in standing)
    if error.kind == "extra":
        return not all(upload.right for upload in standing)
    return not standing[-1].right and error.kind not in standing[-1].ignored


def _corrects(upload, error):
    return upload.right and error.kind != "extra" and error.kind not in upload.ignored


def _was_corrected(facts, error):
    return any(_corrects(upload, error) for upload in facts.books.values())


def _is_corrected(facts, error):
    standing = _standing(facts)
    return (
        bool(standing)
        and _corrects(standing[-1], error)
        and not error.names & facts.matched_by_hand
    )
