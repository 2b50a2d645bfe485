"""A corpus and its queries under both models, with their rows joined by id."""

from dataclasses import dataclass

import numpy as np

from hippa.errors import InputError
from hippa.formats.vectors import Vectors
from hippa.search.measures import Grades

NO_ROW = -1


@dataclass(frozen=True)
class Collection:
    """What is searched. A document is known by its row in the old corpus."""

    old_corpus: np.ndarray
    old_queries: np.ndarray
    new_queries: np.ndarray  # With the same rows as the old ones.
    new_corpus: np.ndarray | None
    new_rows: np.ndarray  # Each document's row in the new corpus, or -1.
    judgements: list[Grades] | None  # For each query.
    notes: list[str]  # What was assumed or left out.


def join(
    *,
    corpus: Vectors,
    old_queries: Vectors,
    new_queries: Vectors,
    new_corpus: Vectors | None,
    qrels: dict[str, dict[str, float]] | None,
) -> Collection:
    """Join the files by their ids. Where a file has none, its row numbers from 0 are its ids."""
    _require_same_width("old", corpus, old_queries)
    notes: list[str] = []
    query_ids, new_query_rows = _matched(old_queries, new_queries, "queries", notes)
    document_ids, new_rows = _ids(corpus, "old corpus"), np.full(len(corpus.values), NO_ROW)
    if new_corpus is not None:
        _require_same_width("new", new_corpus, new_queries)
        document_ids, new_rows = _matched(corpus, new_corpus, "corpus", notes)
    queries, judgements = np.flatnonzero(new_query_rows != NO_ROW), None
    if missing := len(query_ids) - len(queries):
        notes.append(f"{missing:,} of the old queries have no new vector, and were left out.")
    if qrels is not None:
        queries = _judged(queries, query_ids, qrels, notes)
        judgements = _by_row([qrels[query_ids[row]] for row in queries], document_ids, notes)
    return Collection(
        old_corpus=corpus.values,
        old_queries=old_queries.values[queries],
        new_queries=new_queries.values[new_query_rows[queries]],
        new_corpus=new_corpus.values if new_corpus else None,
        new_rows=new_rows,
        judgements=judgements,
        notes=notes,
    )


def _require_same_width(model: str, corpus: Vectors, queries: Vectors) -> None:
    if corpus.values.shape[1] != queries.values.shape[1]:
        raise InputError(
            f"The {model} corpus has {corpus.values.shape[1]} dimensions, and the {model} queries have "
            f"{queries.values.shape[1]}. --corpus and --old-queries come from the old model, "
            "and --queries and --new-corpus from the new one."
        )


def _has_ids(vectors: Vectors) -> bool:
    return vectors.ids is not None and not vectors.counting


def _ids(vectors: Vectors, name: str) -> list[str]:
    if vectors.ids is None or vectors.counting:
        return [str(row) for row in range(len(vectors.values))]
    seen = set()
    for id_ in vectors.ids:
        if id_ in seen:
            raise InputError(
                f"The id {id_!r} stands twice in the {name}. Give each row its own, or use --id-column."
            )
        seen.add(id_)
    return vectors.ids


def _matched(old: Vectors, new: Vectors, name: str, notes: list[str]) -> tuple[list[str], np.ndarray]:
    """The id of each old row, and its row among the new ones."""
    old_ids, new_ids = _ids(old, f"old {name}"), _ids(new, f"new {name}")
    if _has_ids(old) != _has_ids(new) and len(old_ids) == len(new_ids) and set(old_ids) != set(new_ids):
        raise InputError(
            f"Only one file of the {name} has ids, and they are not the other's row numbers. "
            "Give both files the same ids, or give --id-column none if the rows are in the same order."
        )
    if name == "queries" and not (_has_ids(old) or _has_ids(new)) and len(old_ids) != len(new_ids):
        raise InputError(
            f"There are {len(old_ids):,} old queries and {len(new_ids):,} new ones. "
            "Give the same queries in the same order, or give both files ids."
        )
    places = {id_: row for row, id_ in enumerate(new_ids)}
    rows = np.array([places.get(id_, NO_ROW) for id_ in old_ids])
    if (rows == NO_ROW).all():
        raise InputError(
            f"The old and the new {name} share no id: their first are {old_ids[0]!r} and {new_ids[0]!r}. "
            "Give both files the same ids, or name them with --id-column."
        )
    if strays := len(new_ids) - np.count_nonzero(rows != NO_ROW):
        notes.append(f"{strays:,} rows of the new {name} have no old vector, and were left out.")
    return old_ids, rows


def _judged(
    queries: np.ndarray, ids: list[str], qrels: dict[str, dict[str, float]], notes: list[str]
) -> np.ndarray:
    judged = np.array([row for row in queries if ids[row] in qrels], dtype=int)
    if not len(judged):
        raise InputError(
            f"The qrels judge none of the queries: their first id is {next(iter(qrels))!r}, "
            f"and the queries' is {ids[0]!r}. Where a file has no ids, its row numbers from 0 are its ids."
        )
    if len(judged) < len(queries):
        notes.append(f"{len(queries) - len(judged):,} queries have no judgement, and were left out.")
    if len(judged) < len(qrels):
        notes.append(
            f"{len(qrels) - len(judged):,} queries of the qrels have no vectors. Do their ids count from 0?"
        )
    return judged


def _by_row(qrels: list[dict[str, float]], document_ids: list[str], notes: list[str]) -> list[Grades]:
    """A judged document that the corpus lacks gets a negative row, so that it still counts as missed."""
    judged = {name for grades in qrels for name in grades}
    rows = {name: row for row, name in enumerate(document_ids) if name in judged}
    absent = sorted(judged - rows.keys())
    if not rows:
        raise InputError(
            f"The qrels name no document of the corpus: one of their ids is {absent[0]!r}, "
            f"and the corpus's first is {document_ids[0]!r}. "
            "Where a file has no ids, its row numbers from 0 are its ids."
        )
    if absent:
        notes.append(
            f"{len(absent):,} judged documents, such as {absent[0]!r}, are not in the corpus, "
            "and count as missed."
        )
    rows |= {name: -1 - place for place, name in enumerate(absent)}
    return [{rows[name]: grade for name, grade in grades.items()} for grades in qrels]
