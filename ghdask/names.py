"""When two names are the same name."""

import unicodedata

_INVISIBLE = dict.fromkeys([0x0, 0x200B, 0xFEFF])


def tidy(name: object) -> str:
    """Without stray or invisible spaces. A spreadsheet's 1.0 is the 1 that was typed."""
    text = str(int(name)) if isinstance(name, float) and name.is_integer() else "" if name is None else str(name)
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def name_key(name: object) -> str:
    return tidy(name).casefold()
