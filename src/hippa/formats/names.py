"""What a column's name says about it."""

import re


def _any_of(words: str) -> str:
    return "|".join(words.split())


_ID = re.compile(
    r"(?i:(.*[_ .-])?(ids?|uid|uuid|guid|keys?|docid|docno|pk)|id[_ .-].*|words?|token)|.*[a-z](Id|ID)"
)
_INDEX = re.compile(r"|unnamed: ?\d+(\.\d+)?|(__)?index(_level_\d+__)?|level_\d+|idx|row|#|no\.?|nr\.?", re.I)
_VECTOR = re.compile(r"embed|vector|(^|[^a-z])(embs?|vecs?|features|feats|values|dense)([^a-z]|$)", re.I)
_VECTOR_ITSELF = re.compile(r"(.*[_ .-])?(embeddings?|vectors?|embs?|vecs?|features)", re.I)
_PROSE_WORDS = _any_of(
    "text sentence title caption content chunk document passage paragraph body query question answer input "
    "prompt description summary abstract review comment message combined"
)
_PROSE = re.compile(rf"(.*[_ .-])?({_PROSE_WORDS})s?", re.I)
_METADATA_WORDS = _any_of(
    "token count length len size page label class cluster category year score rating version timestamp "
    "time offset start end line rank price split fold word char"
)
_METADATA = re.compile(rf"(n|num)[_ ].*|(.*[_ .-])?({_METADATA_WORDS})s?([_ ](no|num|number))?", re.I)
_DIMENSION = re.compile(r"(dim|dimension|feat|feature|col|emb|embedding|x)[_ ]?\d+", re.I)


def names_an_id(name: str | None) -> bool:
    """As `id`, `doc_id`, `key` or `word` do."""
    return bool(_ID.fullmatch(name or ""))


def names_an_index(name: str | None) -> bool:
    """As the names that pandas, R and spreadsheets give a column of row numbers do."""
    return name is not None and bool(_INDEX.fullmatch(name))


def mentions_vectors(name: str | None) -> bool:
    """As `embedding_old` does, and `embedding_model` too."""
    return bool(_VECTOR.search(name or ""))


def names_vectors(name: str | None) -> bool:
    """As `embedding` or `title_vector` do."""
    return bool(_VECTOR_ITSELF.fullmatch(name or ""))


def names_prose(name: str | None) -> bool:
    """As `Text` or `page_content` do. Such a column may differ between the two sides."""
    return bool(_PROSE.fullmatch(name or ""))


def names_metadata(name: str | None) -> bool:
    """As `page`, `label` or `n_tokens` do: a number that is neither an id nor a dimension."""
    return bool(_METADATA.fullmatch(name or ""))


def names_a_dimension(name: str | None) -> bool:
    """As `dim_7` does."""
    return bool(_DIMENSION.fullmatch(name or ""))


def numbers_in(name: str | None) -> list[int]:
    """For sorting, so that `dim_2` comes before `dim_10`."""
    return [int(digits[:18]) for digits in re.findall(r"[0-9]+", name or "")]
