"""Users' text in CSV files."""

import re


def inert(text: str) -> str:
    """Keep a spreadsheet from reading text as a formula."""
    is_number = re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", text)
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) and not is_number else text
