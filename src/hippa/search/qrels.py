"""Relevance judgements, as TREC, BEIR, MTEB and ranx write them."""

import math
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from hippa.errors import InputError
from hippa.formats import names
from hippa.formats.ids import cell_texts
from hippa.formats.listing import ids_among, listed_columns
from hippa.formats.read import opened_listing
from hippa.formats.table import Column, Table

Qrels = dict[str, dict[str, float]]
FORMS = (
    "Give TREC's 'query 0 document grade', BEIR's 'query document grade', or a table with columns named "
    "query_id, doc_id and relevance."
)
A_RUN = (
    "it looks like a run, the output of a search, since {}. Give the judgements. "
    "If these are judgements, keep three columns, and head them query_id, doc_id and relevance."
)
# With fewer documents for a query, true grades may happen to look like ranks or scores.
MIN_RUN_DEPTH = 3
USUAL_GRADES = 5  # From 0 to 4. Among more documents, some share a grade.
DISTINCT_SHARE = 0.95
MAX_GRADES = 20  # No scale of relevance has more.
GRADE_STEPS = 60  # The mean grade of up to six judges is a multiple of its inverse.
RUN_CELLS = 6  # TREC's "query Q0 document rank score name".
TRUTH_VALUES = {"true": 1.0, "false": 0.0}


class _Layout(NamedTuple):
    """The columns that matter. With no grades, every listed document is relevant."""

    query: Column
    document: Column
    grade: Column | None


def read_qrels(name: str | Path, known_ids: Iterable[str] = (), notes: list[str] | None = None) -> Qrels:
    """Each query's grade for each judged document, by their ids.

    `known_ids` are those of the vectors, and `notes` gets what was assumed.
    """
    with opened_listing(name, "the qrels", known_ids) as table:
        table = _with_header(table)
        layout = _by_name(table) or _by_place(table)
        queries, documents = cell_texts(table, layout.query), cell_texts(table, layout.document)
        grades = [1.0] * len(queries) if layout.grade is None else _grades(table, layout.grade)
        qrels: Qrels = defaultdict(dict)
        for query, document, grade in zip(queries, documents, grades, strict=True):
            qrels[query][document] = grade
        if layout.grade and names.listed_part(layout.grade.name) != "grade":
            _refuse_run(qrels)
        if max(grades) <= 0:
            raise InputError(f"none of its grades is above 0, so no document is relevant. {FORMS}")
    if notes is not None and layout.grade and layout.grade.name and not names.listed_part(layout.grade.name):
        notes.append(f"{name}: {table.label(layout.grade)} was taken as the grade. Drop it if it is none.")
    return dict(qrels)


def _with_header(table: Table) -> Table:
    """A first row is a header in any language if it has no digits, and stands above grades."""
    columns = [column.texts or [] for column in table.columns]
    is_headless = all(column.name is None for column in table.columns) and all(columns)
    if not is_headless or len(columns) < 3 or len(columns[0]) < 2:
        return table
    has_digits = any(character.isdigit() for cells in columns for character in cells[0])
    if has_digits or math.isfinite(_number(columns[-1][0])):
        return table
    return Table([Column(cells[0], texts=cells[1:]) for cells in columns])


def _by_name(table: Table) -> _Layout | None:
    parts = defaultdict(list)
    for column in listed_columns(table):
        parts[names.listed_part(column.name)].append(column)
    if parts["rank"] and not parts["grade"]:
        raise InputError(A_RUN.format(f"it has {table.label(parts['rank'][0])}"))
    queries, documents = ids_among(parts["query"]), ids_among(parts["document"])
    if not (queries and documents):
        return None
    grades = parts["grade"] or parts["score"] or parts[None]
    for what, columns in (("query's id", queries), ("document's id", documents), ("grade", grades)):
        if len(columns) > 1:
            listed = ", ".join(map(table.label, columns))
            raise InputError(f"any of {listed} could be the {what}. {FORMS}")
    return _Layout(queries[0], documents[0], grades[0] if grades else None)


def _by_place(table: Table) -> _Layout:
    columns = listed_columns(table)
    if len(columns) == RUN_CELLS:
        raise InputError(A_RUN.format(f"each line has {RUN_CELLS} cells"))
    if len(columns) not in (2, 3, 4):
        raise InputError(f"each row has {len(columns)} cell(s), which make no judgement. {FORMS}")
    if len(columns) == 4:
        layout = _of_four(table, *columns)
    else:
        layout = _Layout(columns[0], columns[1], columns[2] if len(columns) == 3 else None)
    for column, parts in zip(layout, (["query"], ["document"], ["grade", "score"]), strict=True):
        if column and names.listed_part(column.name) not in (None, *parts):
            raise InputError(f"{table.label(column)} stands where the {parts[0]} should. {FORMS}")
    return layout


def _of_four(table: Table, query: Column, second: Column, third: Column, last: Column) -> _Layout:
    """In TREC's form the second column is unused, and repeats. Two others have the document there."""
    queries, seconds, thirds, lasts = (cell_texts(table, column) for column in (query, second, third, last))
    if not any(map(_number, thirds + lasts)):  # As CISI and CACM have it: "query document 0 0".
        return _Layout(query, second, None)
    if queries == list(map(str, range(len(queries)))) and len(set(seconds)) > MIN_RUN_DEPTH:
        raise InputError(f"its first column counts the rows, as an index does. Drop it. {FORMS}")
    by_query = defaultdict(list)
    for name, cell in zip(queries, thirds, strict=True):
        by_query[name].append(_number(cell))
    if len(set(zip(queries, seconds, strict=True))) == len(queries) and _are_ranks(list(by_query.values())):
        raise InputError(A_RUN.format("its third column counts each query's documents"))
    return _Layout(query, third, last)


def _grades(table: Table, column: Column) -> list[float]:
    if names.names_an_id(column.name):
        raise InputError(f"{table.label(column)} holds ids, where the grade should be. {FORMS}")
    cells = cell_texts(table, column)
    grades = list(map(_number, cells))
    for row, grade in enumerate(grades):
        if not math.isfinite(grade):
            raise InputError(
                f"judgement {row + 1} has {cells[row][:40]!r} in {table.label(column)}, which is no grade. "
                f"Mend it, or drop the column if every listed document is relevant. {FORMS}"
            )
    return grades


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return TRUTH_VALUES.get(cell.lower(), math.nan)


def _refuse_run(qrels: Qrels) -> None:
    lists = [list(grades.values()) for grades in qrels.values()]
    if _are_scores(lists):
        raise InputError(A_RUN.format("its grades are fine fractions, as similarities are"))
    if _are_ranks(lists):
        raise InputError(A_RUN.format("each of a query's documents has another grade, as with ranks"))


def _are_ranks(lists: list[list[float]]) -> bool:
    """Whether each query's numbers are 1, 2, 3, ..., or are many and hardly ever the same."""
    deep = [numbers for numbers in lists if len(numbers) > USUAL_GRADES]
    if sum(len(set(numbers)) for numbers in deep) > DISTINCT_SHARE * sum(map(len, deep)):
        return True
    count_up = all(numbers == list(range(1, len(numbers) + 1)) for numbers in lists)
    return count_up and max(map(len, lists)) >= MIN_RUN_DEPTH


def _are_scores(lists: list[list[float]]) -> bool:
    """Judges use a few round grades, and a search gives many fractions."""
    fractions = {number for numbers in lists for number in numbers if number % 1}
    fine = [number for number in fractions if number != round(number, 2)]
    return len(fractions) > MAX_GRADES or sum(round(GRADE_STEPS * number, 2) % 1 > 0 for number in fine) > 1
