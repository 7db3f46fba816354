"""What stands beside a number in a cell: a unit such as kg, a percent sign or a currency."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from slabagg.tables.spellings import CURRENCIES, GAP

# Only these may touch their number, since 12a and 4th are codes. After a space, any word is a unit.
MEASURES = (
    "[mµμnk]?g|lbs?|oz|[nµμmck]?m[²³23]?|in|ft|yd|mi|[mcd]?l|[nµμm]?s|secs?|mins?|h|hrs?|yrs?|°[cf]?|[kmgt]b|[kmg]?hz"
    "|k?wh?|k?cal|mph|km/h|m/s|rpm|bpm|hp|cc|px"
)
_LETTERS = "a-zµß-öø-ӿ一-鿿"  # Latin, Greek, Cyrillic and Han: the class of all letters takes 2 ms to compile
_NUMBER = rf"[^{_LETTERS}:/]*\d(?:e[-+]?\d+)?"  # with no colon, so that the "pm" of a time is no unit
_WORD = f"[{_LETTERS}°][{_LETTERS}°/]*[²³23]?"
_MEASURED = rf"^(?P<number>{_NUMBER})(?P<unit>{GAP}*(?:{MEASURES})|{GAP}+{_WORD})\.?$"
_SIGN = f"(?P<sign>[%{CURRENCIES}])"


def split_units(text: pa.Array) -> tuple[pa.Array, pa.Array | None]:
    """Return tidy text without its units, and the units: null for a cell with none, and None if no cell has one."""
    if not pc.any(pc.match_substring_regex(text, _MEASURED)).as_py():
        return text, None
    numbers, units = pc.extract_regex(text, _MEASURED).flatten()
    return pc.coalesce(numbers, text), units


def signs(text: pa.Array) -> pa.Array:
    """Return each cell's percent or currency sign, or null."""
    return pc.extract_regex(text, _SIGN).flatten()[0]


def unit_key(written: str | None) -> str:
    """Return what identifies a unit: it is equal for "1 year" and "2 years", and "" for a bare number."""
    unit = re.sub(f"^{GAP}+", "", written or "").replace("μ", "µ")
    return re.sub(r"(?<=ch)es$|(?<=[a-z]{2})s$", "", unit)


def is_word_unit(unit: str) -> bool:
    return unit not in ("", "%", *CURRENCIES)


def is_measure(unit: str) -> bool:
    return bool(re.fullmatch(MEASURES, unit))


def are_alike(one: str, other: str) -> bool:
    """Tell whether two units agree. An amount means the same with or without its currency sign."""
    return one == other or ("" in (one, other) and one + other in CURRENCIES)
