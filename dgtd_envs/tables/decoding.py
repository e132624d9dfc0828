"""Turn the bytes of a file into text."""

import re
import unicodedata

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKED = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_BINARY_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"%PDF", b"PAR1")
_NOT_TEXT = "this is not a text file; export it as CSV, Parquet or .xlsx"


def decode(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, with plain digits, spaces and line ends; and whether its encoding is a guess."""
    if content.startswith(_BINARY_SIGNATURES):
        raise ValueError(_NOT_TEXT)
    encoding, is_guess = encoding or marked_encoding(content), False
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; try utf-8 or cp1252") from None
    except UnicodeError:
        if encoding:
            raise ValueError(f"not valid {encoding} text; set encoding (--encoding)") from None
        # Code pages agree on digits and separators, so a wrong guess cannot change a number.
        text, is_guess = content.decode("cp1252", errors="replace"), True
    if not text.isascii():
        for character in set(text.encode().translate(None, bytes(range(128))).decode()):
            text = text.replace(character, _plain(character))
    text = re.sub("\r\r*\n?", "\n", text) if "\r" in text else text
    if controls := [text.index(code) for code in map(chr, range(9)) if code in text]:
        line = 1 + text.count("\n", 0, min(controls))
        fix = "or remove that character, or set encoding (--encoding)"
        raise ValueError(f"line {line} holds a control character, so {_NOT_TEXT}, {fix}")
    text = re.sub(r"\x1b\[[\d;]*m", "", text) if "\x1b" in text else text  # terminal colours
    if not text.strip():
        raise ValueError("the file is empty; export it again")
    return text.rstrip("\x1a\n"), is_guess  # DOS ends files with Ctrl-Z.


def _plain(character: str) -> str:
    if character in "\ufeff\u200b\u200e\u200f":
        return ""
    if character.isdecimal():
        return str(int(character))
    is_wide = "！" <= character <= "～"
    return unicodedata.normalize("NFKC", character) if is_wide or character.isspace() else character


def marked_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark or zero bytes reveal. Decoding keeps the mark."""
    for encoding in _MARKED:
        if content.startswith("\ufeff".encode(encoding)):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    head = content[:100_000]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > len(head) / 3 > 10 * head[1 - offset :: 2].count(0):
            return encoding
    return None
