"""The types and names that a table's columns may have. A new type is one line in a list."""

import datetime as dt
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from zoneinfo import ZoneInfo

import pyarrow as pa

NAMES = ["a", "Größe", "two words", "a=b", "age>=18", "score (1=best)", "*", "^a$", 'say "x"']
NAMES += ["a,b", "a.b", "#1", "select", "價格", "it's", "{x}", "%", "status", "op", "x0"]
TWINS = ["t", "T"]


@dataclass(frozen=True)
class Type:
    """Some values, their types in Postgres and Arrow, and what a user may say about them.

    `traits` name what some forms cannot carry (see `forms.Form`): a "time", text that is "padded",
    a "lookalike", which is text that could be taken for something else, or text like 1.0 that a
    file takes for a "whole" number.
    """

    name: str
    values: Sequence
    postgres: str
    arrow: Sequence[pa.DataType]
    options: Sequence[str | None] = (None,)
    traits: str = ""


@dataclass(frozen=True, repr=False)
class Column:
    name: str
    type: Type
    option: str | None = None

    def __repr__(self):
        return f"{self.name!r}: {self.type.name}" + (f" as {self.option}" if self.option else "")

    @property
    def is_text(self):
        return self.type.postgres == "text"

    @property
    def is_category(self):
        return self.option == "categorical" or self.is_text

    @property
    def is_category_of_times(self):
        return self.is_category and "time" in self.traits

    @property
    def traits(self):
        return {*self.type.traits.split(), "twin" if self.name in TWINS else None}


def number(value):
    """What a value counts as in a model: days for a moment, and seconds for a duration."""
    match value:
        case dt.datetime():
            return value.replace(tzinfo=value.tzinfo or dt.UTC).timestamp() / 86_400
        case dt.date():
            return float((value - dt.date(1970, 1, 1)).days)
        case dt.time():
            return 3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6
        case dt.timedelta():
            return value.total_seconds()
    return float(value)


def decimals(text):
    return [Decimal(each) for each in text.split()]


LEVELS, EITHER, TIME = ["categorical"], [None, "categorical"], ["numeric", "categorical"]
INTEGERS = [pa.int64(), pa.int8(), pa.uint16(), pa.uint64()]
FLOATS, DOUBLE = [pa.float64(), pa.float32()], "double precision"
TEXTS = [pa.string(), pa.large_string(), pa.dictionary(pa.int32(), pa.string())]
CENTS = [pa.decimal128(12, 2)]
NAIVE, ZONED = "timestamp without time zone", "timestamp with time zone"
STAMPS = [pa.timestamp(unit) for unit in ("us", "ms", "ns")]
ZONES = [pa.timestamp("us", zone) for zone in ("UTC", "Europe/Zurich", "America/St_Johns")]
DAYS = [dt.date(2024, 2, 27) + dt.timedelta(k) for k in (0, 2, 400, -20_000)]
MOMENTS = [dt.datetime(2024, 3, 30, 8) + dt.timedelta(hours=k) for k in (0, 1.5, 40, 4000)]
PRECISE = [moment + dt.timedelta(microseconds=123_457) for moment in MOMENTS]
IN_ZURICH = [moment.replace(tzinfo=ZoneInfo("Europe/Zurich")) for moment in MOMENTS]
CLOCKS = [dt.time(8), dt.time(9, 30), dt.time(23, 59, 59, 250_000)]
SPANS = [dt.timedelta(seconds=k) for k in (1, 90.5, 7200, 200_000)]

EIGHTHS = Type("eighths", [-2.5, 0.125, 3.0, 0.0, 1000.0], DOUBLE, FLOATS)
WEIGHTS = Type("weights", [1.0, 1.0, 2.0, 3.0, 0.5], DOUBLE, FLOATS)
WORDS = Type("words", ["Bern", "Genf", "São Paulo"], "text", TEXTS)
TYPES = [
    EIGHTHS,
    WORDS,
    Type("integers", [0, 1, 7, 120], "integer", INTEGERS, EITHER),
    Type("long codes", [36061000100, 36061000200, 2**53 - 1], "bigint", [pa.int64()], LEVELS),
    Type("floats", [0.1, 1 / 3, -1e-7, 123456.789], DOUBLE, [pa.float64()], EITHER),
    Type("round floats", [0.5, 2.0, -1e9, 1e22], DOUBLE, [pa.float64()], LEVELS),
    Type("booleans", [False, True], "boolean", [pa.bool_()], EITHER),
    Type("decimals", decimals("0.50 -19.99 5.00 1200.10"), "numeric(12,2)", CENTS, EITHER),
    Type("odd words", ["a,b", 'the "x"', "k=v", "007x", "東京"], "text", TEXTS),
    Type("blanks", ["None", "-", "?", "true", "some"], "text", TEXTS, LEVELS, "lookalike"),
    Type("releases", ["1.0", "beta", "rc"], "text", TEXTS, LEVELS, "lookalike whole"),
    Type("postcodes", ["007", "8001", "1.10", "1e3"], "text", TEXTS, LEVELS, "lookalike"),
    Type("written days", ["2024-01-31", "2024-02-01"], "text", TEXTS, LEVELS, "lookalike"),
    Type("padded", ["a", "a ", " a", "A", "NA", "a\nb", ""], "text", TEXTS, LEVELS, "padded"),
    Type("dates", DAYS, "date", [pa.date32()], TIME, "time"),
    Type("moments", MOMENTS, NAIVE, STAMPS, TIME, "time"),
    Type("microseconds", PRECISE, NAIVE, STAMPS[::2], TIME, "time"),
    Type("zoned times", IN_ZURICH, ZONED, ZONES, TIME, "time"),
    Type("clocks", CLOCKS, "time without time zone", [pa.time64("us")], TIME, "time"),
    Type("durations", SPANS, "interval", [pa.duration("us"), pa.duration("ms")], TIME, "time"),
]

MANY = range(600)
SERIALS = Type("serials", [k - 5 for k in MANY], "integer", [pa.int64(), pa.int32()])
KEYS = [  # what every sketch takes as an id
    SERIALS,
    Type("long ids", [2**63 - 1 - k for k in MANY], "bigint", [pa.int64(), pa.uint64()]),
    Type("text ids", [f"order ü{k}" for k in MANY], "text", TEXTS),
    Type("digit ids", [f"{k // 2:0{1 + 4 * (k % 2)}}" for k in MANY], "text", TEXTS),
    Type("UUIDs", [uuid.UUID(int=(k + 1) * 7**41) for k in MANY], "uuid", [pa.string()]),
]
HOURS = [MOMENTS[0] + dt.timedelta(hours=k) for k in MANY]
ROW_KEYS = [  # what only a RowSketch does
    Type("day ids", [DAYS[0] + dt.timedelta(k) for k in MANY], "date", [pa.date32()]),
    Type("time ids", HOURS, NAIVE, STAMPS),
    Type("zoned ids", [hour.replace(tzinfo=dt.UTC) for hour in HOURS], ZONED, ZONES),
]


@dataclass(frozen=True)
class Layout:
    """A table's columns, by their roles."""

    ids: list[Column]
    features: list[Column]
    weights: Column | None
    target = Column("y", EIGHTHS)

    @classmethod
    def draw(cls, chance, keys):
        names = chance.sample(NAMES, 4)
        if chance.random() < 0.1:
            names[:2] = TWINS
        types = chance.choices(TYPES, k=chance.randint(1, 3))
        features = [Column(names[k], t, chance.choice(t.options)) for k, t in enumerate(types)]
        key = Column(chance.choice(["id", names[3]]), chance.choice(keys))
        shop = Column("shop", chance.choice([WORDS, SERIALS]))
        ids = chance.choice([[], [key], [key], [key], [shop, key]])
        return cls(ids, features, chance.choice([None, None, Column("w", WEIGHTS)]))

    @property
    def values(self):
        """The columns other than ids."""
        return [*self.features, *filter(None, [self.weights]), self.target]

    @property
    def columns(self):
        return [*self.ids, *self.values]

    @property
    def roles(self):
        """The keywords `ids` and `weights` of a sketch."""
        ids = [column.name for column in self.ids]
        return {"ids": ids[0] if len(ids) == 1 else ids or None, "weights": self.weights and "w"}


def options(columns):
    """The keywords `numeric` and `categorical` for some columns."""
    found = {option: [c.name for c in columns if c.option == option] for option in TIME}
    return {option: names for option, names in found.items() if names}
