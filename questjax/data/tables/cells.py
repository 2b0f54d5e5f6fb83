"""What one cell's text may mean: a gap, a number, a time of day or a date."""

import math
import re
import unicodedata
from typing import NamedTuple

import pandas as pd

# Text with NaN in its gaps. Before pandas 3, the type "str" would spell a gap out as "None".
try:
    TEXT = pd.StringDtype(na_value=math.nan)
except TypeError:
    TEXT = pd.StringDtype("pyarrow_numpy")

MISSING = re.compile(
    r"|n/?a|n\.a\.|<na>|nan|nat|null|none|nil|missing|unknown|\\n|[-–—.?]{1,3}"
    r"|#(n/a|div/0!|value!|ref!|name\?|num!|null!|nv|wert!)",
    re.IGNORECASE,
)
CURRENCIES = "$€£¥₹₩₽"
CURRENCY_WORDS = r"(?:USD|EUR|GBP|CHF|JPY|CAD|AUD|CNY|INR|SEK|NOK|DKK|PLN|(?:kr|Rs|Fr)\.?)"
# Accounts show zero as a dash beside the currency, and no cents as a dash after the mark.
NOUGHT = re.compile(rf"(?<=[{CURRENCIES}]) ?-$|^-(?= ?[{CURRENCIES}]$)")
NO_CENTS = re.compile(r"(?<=\d[.,])--?")
# Units that lose their s after a 1.
SINGULAR = re.compile(r"year|month|week|day|hour|minute|second|yr|hr|min|lb|mile|room|bed")
# Full-width forms, typographic minus signs and apostrophes, as their plain counterparts.
PLAIN = str.maketrans("０１２３４５６７８９．，＋－−–’", "0123456789.,+---'")
# A number that can mean one thing only, as nearly every cell does.
EVIDENT = re.compile(r"-?(?![1-9]\d{0,2}\.\d{3}$)\d+(\.\d+)?([eE][-+]?\d+)?")
AMOUNT = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>[A-Z]{{0,2}}[{CURRENCIES}]|{CURRENCY_WORDS} )? ?"
    r"(?P<inner_sign>-?)(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?)(?P<exponent>[eE][-+]?\d+)?"
    rf"(?P<minus>-?) ?"
    rf"(?P<after>[ck]?m[23]|sq\.? ?(?:ft|m)\.?|(?:[%‰°℃{CURRENCIES}]|[^\W\d_])[^\s\d]{{0,9}})?"
)


def _digits(mark: str, grouping: str) -> re.Pattern[str]:
    """Digits with a decimal `mark`, grouped in threes or in the Indian way (12,34,567)."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{grouping}' ]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}(?!,)"
    whole = grouped if mark == "." else grouped.partition("|")[0]
    return re.compile(rf"(?:{whole}|\d*)(?:[{mark}]\d*)?")


WITH_POINT, WITH_COMMA = _digits(".", ","), _digits(",", ".")

CLOCK = re.compile(r"([-−]?)(\d{1,5}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?([ap]m)?", re.IGNORECASE)
LAP = re.compile(r"(\d{1,5}):([0-5]\d\.\d+)")
# As Python, pandas and ISO 8601 write them.
DURATION = re.compile(r"-?\d+ days?,? \+?\d\d?:\d\d:[\d.]+|P(\d+D)?T(\d+H)?(\d+M)?([\d.]+S)?")
ZONE = re.compile(
    r"(?P<clock>.*?\d:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?) ?(?P<name>(?![AP]M)[A-Z]{1,5})?"
    r"(?:(?P<sign>[-+−])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?"
)
# Hours east of Greenwich. Any other name has several meanings, or none, and moves no clock.
ZONES = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
ZONES |= {"BST": 1, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3}
ZONES |= {"MSK": 3, "SGT": 8, "HKT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11}
TIME = r"(?P<time>(?:,? |T)\d\d?:\d\d.*)?"
YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.年](\d\d?)[-/.月](\d\d?)日?{TIME}")
# ISO 8601 without its hyphens. With no time, eight digits are a date only if the name says so.
COMPACT = re.compile(
    r"([12]\d{3})(0[1-9]|1[0-2])([0-3]\d)"
    r"(?:[T _-](\d\d)(?::?(\d\d)(?::?(\d\d(?:\.\d+)?))?)? ?(Z|[-+]\d\d(?::?\d\d)?)?)?"
)
YEAR_LAST = re.compile(rf"(?!\d\.\d\d?\.\d\d$)(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{{4}}|\d\d){TIME}")
# A month or a quarter, before or after its year. With a point, it could be a number.
PART = r"(?P<part>0[1-9]|1[0-2]|Q[1-4])"
PERIODS = (
    re.compile(rf"(?P<year>[12]\d{{3}})(?:[-/M]| ?(?=Q)){PART}"),
    re.compile(rf"{PART}(?:[-/]|(?<=Q\d) )(?P<year>[12]\d{{3}})"),
)
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DAY = r"\d\d?(?:st|nd|rd|th)?"
SPELLED = re.compile(
    rf"(?:[a-z]+, )?(?:(?P<day>{DAY}[- ]?{MONTH}|{MONTH} {DAY}),?[- ]?(?P<year>(?:\d\d){{1,2}})"
    rf"|{MONTH}[- ]\d{{4}}){TIME}",
    re.IGNORECASE,
)
# Two-digit years from here up are in the 1900s, as in POSIX.
FIRST_SHORT_YEAR = 69


class Number(NamedTuple):
    """A cell's value if its decimal mark is a point, and if it is a comma; NaN if it can't be."""

    with_point: float = math.nan
    with_comma: float = math.nan
    unit: str = ""


def tidy(text: str) -> str:
    """`text` with composed accents and single plain spaces, and none at its ends."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\0", "").split())


def fold(name: object) -> str:
    """What is left of a name when letter case, spacing and typography are ignored."""
    plain = unicodedata.normalize("NFKC", str(name)).translate(PLAIN)
    return tidy(plain.replace("_", " ")).casefold()


def is_missing(text: str) -> bool:
    return MISSING.fullmatch(text) is not None


def number(text: str) -> Number:
    """The readings of a number, which may have grouped digits, a currency or a unit.

    >>> number("1,234")
    Number(with_point=1234.0, with_comma=1.234, unit='')
    >>> number("(1.234,50 €)")
    Number(with_point=nan, with_comma=-1234.5, unit='€')
    """
    if EVIDENT.fullmatch(text):
        return Number(float(text), math.nan if "." in text else float(text))
    text = text.translate(PLAIN)
    if re.fullmatch(r"[-+]?inf(inity)?", text, re.IGNORECASE):
        return Number(float(text), float(text))
    text = NO_CENTS.sub("00", NOUGHT.sub("0", text))
    text, bracketed = re.subn(r"^([^\d(]*)\((.+)\)$", r"\1\2", text)
    if not (parts := AMOUNT.fullmatch(text)):
        return Number()
    signs = "-" * bracketed + parts["sign"] + parts["inner_sign"] + parts["minus"]
    if len(signs) > 1:
        return Number()

    def reading(pattern: re.Pattern[str], mark: str) -> float:
        if not pattern.fullmatch(parts["digits"]):
            return math.nan
        digits = re.sub(rf"[^\d{mark}]", "", parts["digits"]).replace(mark, ".")
        return float(signs + digits + (parts["exponent"] or ""))

    unit = (parts["before"] or "").strip() + (parts["after"] or "")
    unit += "s" if SINGULAR.fullmatch(unit) else ""
    return Number(reading(WITH_POINT, "."), reading(WITH_COMMA, ","), unit)


def hours(text: str) -> float:
    """A time of day or a duration in hours, or NaN. Minutes and seconds alone are in minutes.

    >>> hours("1:30 PM")
    13.5
    """
    if DURATION.fullmatch(text):
        return pd.to_timedelta(text, errors="coerce").total_seconds() / 3600
    if parts := LAP.fullmatch(text):
        return int(parts[1]) + float(parts[2]) / 60
    if not (parts := CLOCK.fullmatch(text)):
        return math.nan
    minus, hour, minute, second, half = parts.groups()
    whole = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
    return (-1 if minus else 1) * (whole + int(minute) / 60 + float(second or 0) / 3600)


def date_spellings(text: str) -> tuple[str, str]:
    """A date respelled to leave no doubt, if its day comes first and if its month does.

    >>> date_spellings("1/2/24 9:30")
    ('2024-02-01 9:30', '2024-01-02 9:30')
    """
    if parts := YEAR_LAST.fullmatch(text):
        first, second, year, time = parts.groups("")
        year = _whole_year(year)
        day_first = f"{year}-{second:0>2}-{first:0>2}{time}" if int(second) <= 12 else ""
        month_first = f"{year}-{first:0>2}-{second:0>2}{time}" if int(first) <= 12 else ""
        # Nobody who writes dates with points puts the month first.
        return day_first, "" if day_first and "." in text[:3] else month_first
    if parts := YEAR_FIRST.fullmatch(text):
        year, month, day, time = parts.groups("")
        text = f"{year}-{month:0>2}-{day:0>2}{time}" if int(month) <= 12 else ""
    elif parts := COMPACT.fullmatch(text):
        year, month, day, hour, minute, second, zone = parts.groups("")
        text = f"{year}-{month}-{day}T{hour or '00'}:{minute or '00'}:{second or '00'}{zone}"
    elif parts := PERIODS[0].fullmatch(text) or PERIODS[1].fullmatch(text):
        part = parts["part"]
        text = f"{parts['year']}-{3 * int(part[1]) - 2 if 'Q' in part else part:0>2}-01"
    elif not (parts := SPELLED.fullmatch(text)):
        text = ""
    elif parts["year"]:
        text = f"{parts['day'].replace('-', ' ')} {_whole_year(parts['year'])}{parts['time'] or ''}"
    return text, text


def without_zone(text: str) -> tuple[str, int]:
    """A moment as its clock shows it, and the minutes by which that is ahead of UTC.

    >>> without_zone("2024-01-13 2:00 PM GMT+2")
    ('2024-01-13 2:00 PM', 120)
    """
    if not (parts := ZONE.fullmatch(text)):
        return text, 0
    if not parts["sign"]:
        return parts["clock"], 60 * ZONES.get(parts["name"], 0)
    ahead = 60 * int(parts["hours"]) + int(parts["minutes"] or 0)
    return parts["clock"], ahead if parts["sign"] == "+" else -ahead


def _whole_year(year: str) -> str:
    return year if len(year) > 2 else ("19" if int(year) >= FIRST_SHORT_YEAR else "20") + year
