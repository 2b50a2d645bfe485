"""Keeping passwords out of messages and of what a run records."""

import re
from collections.abc import Iterable

# A user name may hold "@", and a password any character. So the login runs to the last "@".
_LOGIN = r"(?<=://)(?:[^/:\s]*:{any}*|[^/\s]*)@"
# "token" alone also names parts of a language model, so it counts only in a URI or a variable's name.
_SECRET_NAME = r"(?i:password|passwd|pwd|secret|api_?key|access_(?:key|token)|[?&]token)|_TOKEN"
_SECRET = rf"((?:{_SECRET_NAME})(?:=|%3[Dd]))(?:(?!&\w+=){{any}})+"


def without_password(text: str, words: Iterable[str] = ()) -> str:
    """The text, less the login of any URI in it, and with `***` for a value such as `password=...`.

    `words` are those of a command that the text may quote.
    """
    for word in words:
        text = text.replace(word, word_without_password(word))
    return _hidden(text, character=r"\S")


def word_without_password(word: str) -> str:
    """The same for one URI or one word of a command, in which a password may also have spaces."""
    return _hidden(word, character=".")


def _hidden(text: str, character: str) -> str:
    text = re.sub(_SECRET.format(any=character), r"\1***", text)
    return re.sub(_LOGIN.format(any=character), "", text)
