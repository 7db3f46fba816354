"""A cell's value as its number format shows it, in Excel's English conventions.

Conditions, fractions and other formats that are not covered here show the value as the format General does.
"""

import datetime as dt
import re
from decimal import ROUND_HALF_UP, Context, Decimal

from slabagg.tables.cells import as_text

GENERAL = "General"
DAY_ZERO = dt.datetime(1899, 12, 30)
_LITERAL = r'"[^"]*"|\\.|[_*].|\[[^\]]*\]'
_TIME_TOKEN = re.compile(rf"(?i)\[(?:h+|m+|s+)\]|{_LITERAL}|am/pm|a/p|y+|m+|d+|h+|s+|\.0+|.")
_NUMBER_TOKEN = re.compile(rf"(?i){_LITERAL}|general|e[+-]0+|.")
_DIGIT_PLACES = ("0", "#", "?")
_SECONDS_IN = {"h": 3600, "m": 60, "s": 1}


def shows_only_a_time(code: str) -> bool:
    """Say whether a format shows hours, minutes or seconds, and no date. Its number is then a duration in days."""
    letters = "".join(token.lower() for token in _TIME_TOKEN.findall(code.partition(";")[0]) if _is_time_field(token))
    return bool(re.search("[hs]|\\[m", letters)) and not re.search("[yd]|mmm", letters)


def displayed(value: str | bool | float | dt.datetime, code: str) -> str:
    """Return the text that a sheet shows for a value under a number format."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return str(value).upper()
    sections = re.findall(rf"(?:^|;)((?:{_LITERAL}|[^;])*)", code)
    if isinstance(value, dt.datetime):
        return as_text(value) if code == GENERAL else _moment(value - DAY_ZERO, sections[0], has_date=True)
    if shows_only_a_time(code) and 0 <= value < (dt.datetime.max - DAY_ZERO).days:
        return _moment(dt.timedelta(days=value), sections[0], has_date=False)
    if re.search(r"\[[<>=]|[#?0]\s*/\s*[?#\d]", code):
        return _general(value)
    if value < 0 and len(sections) > 1:
        return _number(-value, sections[1])
    if value == 0 and len(sections) > 2:
        return _number(value, sections[2])
    return "-" + _number(-value, sections[0]) if value < 0 else _number(value, sections[0])


def _general(value: float) -> str:
    return str(value) if isinstance(value, int) else f"{value:.15G}"


def _is_time_field(token: str) -> bool:
    return bool(re.fullmatch(r"(?i)\[(h+|m+|s+)\]|y+|m+|d+|h+|s+", token))


def _literal(token: str) -> str:
    """Return what a token that holds no digit shows: quoted text, an escaped letter, a currency, or no padding."""
    if len(token) == 1:
        return token
    if token.startswith('"'):
        return token[1:-1]
    if token.startswith("\\"):
        return token[1]
    if token.startswith("[$"):
        return token[2:-1].partition("-")[0]
    return ""


def _moment(elapsed: dt.timedelta, section: str, has_date: bool) -> str:
    tokens = _TIME_TOKEN.findall(section)
    decimals = max((len(token) - 1 for token in tokens if re.fullmatch(r"\.0+", token)), default=0)
    seconds = round(elapsed.total_seconds(), decimals)
    moment = DAY_ZERO + dt.timedelta(seconds=min(seconds, (dt.datetime.max - DAY_ZERO).total_seconds() - 1))
    has_noon_mark = any(token.lower() in ("am/pm", "a/p") for token in tokens)
    fields = [at for at, token in enumerate(tokens) if _is_time_field(token)]
    letters = [" ", *(tokens[at].lower().strip("[]")[0] for at in fields), " "]
    minutes = {at for number, at in enumerate(fields) if letters[number] == "h" or letters[number + 2] == "s"}
    shown = []
    for at, token in enumerate(tokens):
        code = token.lower()
        if at in fields and code.startswith("["):
            shown.append(str(int(seconds // _SECONDS_IN[code[1]])).zfill(len(code) - 2))
        elif at in fields and code[0] == "h" and not has_date and not has_noon_mark:
            shown.append(str(int(seconds // 3600)).zfill(len(code)))  # a sheet would drop the whole days
        elif at in fields:
            shown.append(_time_field(moment, code, at in minutes, has_noon_mark))
        elif code in ("am/pm", "a/p"):
            before, after = token.split("/")
            shown.append(before if moment.hour < 12 else after)
        elif code.startswith(".0"):
            shown.append(f".{moment.microsecond:06}"[: len(code)])
        else:
            shown.append(_literal(token))
    return "".join(shown)


def _time_field(moment: dt.datetime, code: str, is_minutes: bool, has_noon_mark: bool) -> str:
    letter = code[0]
    if letter == "y":
        return f"{moment.year:04}" if len(code) > 2 else f"{moment.year % 100:02}"
    if len(code) > 2 and letter in "md":
        name = moment.strftime("%B" if letter == "m" else "%A")
        return name[:3] if len(code) == 3 else name
    numbers = {
        "m": moment.minute if is_minutes else moment.month,
        "d": moment.day,
        "h": (moment.hour - 1) % 12 + 1 if has_noon_mark else moment.hour,
        "s": moment.second,
    }
    return str(numbers[letter]).zfill(min(len(code), 2))


def _number(value: float, section: str) -> str:
    """Format a number that is not negative."""
    tokens = _NUMBER_TOKEN.findall(section)
    places = [at for at, token in enumerate(tokens) if token in _DIGIT_PLACES]
    if not places:
        return "".join(_general(value) if token.lower() in ("general", "@") else _literal(token) for token in tokens)
    point = tokens.index(".") if "." in tokens else places[-1] + 1
    whole_places = [at for at in places if at < point]
    decimal_places = [at for at in places if at > point]
    thousands = len(re.match(",*", "".join(tokens[places[-1] + 1 :]))[0])  # type: ignore[index]
    number = Decimal(_general(value)).scaleb(2 * tokens.count("%") - 3 * thousands)
    shown = ["" if token == "," else _literal(token) for token in tokens]
    for at, token in enumerate(tokens):
        if token.lower().startswith(("e+", "e-")):
            exponent = number.adjusted() if number else 0
            number = number.scaleb(-exponent)
            shown[at] = f"{token[0]}{exponent:+0{len(token) - 1}}"
    rounded = number.quantize(Decimal(1).scaleb(-len(decimal_places)), ROUND_HALF_UP, Context(prec=400))
    whole, _, decimals = f"{rounded:f}".partition(".")

    decimals = decimals.rstrip("0").ljust(sum(tokens[at] == "0" for at in decimal_places), "0")
    for count, at in enumerate(decimal_places):
        shown[at] = decimals[count : count + 1]
    whole = whole.lstrip("0").zfill(sum(tokens[at] == "0" for at in whole_places))
    if "," in tokens[places[0] : point - thousands]:
        whole = re.sub(r"(?<=\d)(?=(\d{3})+$)", ",", whole)
    # The digits fill their places from the right, as in 000-0000, and the first place takes all that are left.
    for at in reversed(whole_places):
        shown[at] = whole[-1:]
        whole = whole[:-1]
    first = min(places[0], point)
    shown[first] = whole + shown[first]
    return "".join(shown).strip()
