"""A slow model of the leveled sampler in plain integers, from docs/formats/linear.md alone."""

import json
import math
import struct
import zlib

import mmh3
import xxhash

PRIME = 2**61 - 1
WORD = 2**64


def parse(data):
    """The description and the unpacked state of a saved sketch."""
    magic, version, text, size, body = struct.unpack_from("<8sIIQQ", data)
    assert (magic, len(data)) == (b"\x89SKETCH\n", 32 + text + body + 8) and version in (1, 2, 3)
    assert int.from_bytes(data[-8:], "little") == xxhash.xxh3_64_intdigest(data[:-8])
    state = zlib.decompress(data[32 + text : -8])
    assert len(state) == size
    return json.loads(data[32 : 32 + text]), state


def write(description, state, size=None, version=2):
    text, body = json.dumps(description).encode(), zlib.compress(state)
    lengths = len(text), len(state) if size is None else size, len(body)
    data = struct.pack("<8sIIQQ", b"\x89SKETCH\n", version, *lengths) + text + body
    return data + xxhash.xxh3_64_intdigest(data).to_bytes(8, "little")


def split_mix(seed):
    word = (seed + 0x9E3779B97F4A7C15) % WORD
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % WORD
    word = (word ^ word >> 27) * 0x94D049BB133111EB % WORD
    return word ^ word >> 31


def value_hash(scaled, constant):
    word = int.from_bytes(struct.pack("<d", round(scaled)), "little")
    word = (word ^ word >> 32) * (2 * constant + 1) % WORD
    word = (word ^ word >> 29) * 0xBF58476D1CE4E5B9 % WORD
    return word ^ word >> 32


class Model:
    def __init__(self, description):
        self.description = description
        self.columns, options = description["columns"], description["options"]
        self.seed, self.key_hash = options["seed"], options["key_hash"]
        self.tiers = [(int(floor, 16), width) for floor, width in options["levels"]]
        steps = options["resolution"]
        steps = steps if isinstance(steps, list) else [steps] * len(self.columns)
        self.scales = [1 / step for step in steps] + [2.0**56]
        names = [name.encode() for name in self.columns] + [b"\xff"]
        self.constants = [xxhash.xxh64_intdigest(n, self.seed) % (PRIME - 1) + 1 for n in names]
        buckets = sum(width for _, width in self.tiers)
        self.counters = [[0] * len(names) for _ in range(buckets)]
        self.checks = [[0, 0] for _ in range(buckets)]
        self.guard = 0

    def key(self, key):
        if isinstance(key, int):
            return key % WORD
        data = key.encode() if isinstance(key, str) else key
        if self.key_hash == "xxh3":
            return xxhash.xxh3_64_intdigest(data)
        return mmh3.hash64(data, signed=False)[0]

    def add(self, key, column, units):
        hashed = xxhash.xxh64_intdigest(key.to_bytes(8, "little"), self.seed)
        tier = next(k for k, (floor, _) in enumerate(self.tiers) if hashed >= floor)
        start, half = sum(width for _, width in self.tiers[:tier]), self.tiers[tier][1] // 2
        high, low = divmod(split_mix(hashed), 2**32)
        tags = hashed % 2**28 << 32 | key % 2**32, (hashed >> 28) % 2**28 << 32 | key >> 32
        fingerprint = units * self.constants[column]
        for bucket in (start + (low * half >> 32), start + half + (high * half >> 32)):
            self.counters[bucket][column] += units
            self.guard += fingerprint * (bucket % 2**16 + 1)
            for side in (0, 1):
                self.checks[bucket][side] += fingerprint * tags[side]

    def update(self, i, j, delta):
        column = self.columns.index(j) if isinstance(j, str) else j
        self.add(self.key(i), column, round(delta * self.scales[column]))

    def insert(self, row, i=None, weight=1.0, sign=1):
        scaled = [value * scale for value, scale in zip([*row, 1.0], self.scales, strict=True)]
        content = sum(map(value_hash, scaled, self.constants)) % WORD
        weight = round(weight * 2**56) / 2**56
        copies = math.floor(weight)
        for column, x in enumerate(scaled):
            units = copies * round(x) + round(x * (weight - copies))
            self.add(content if i is None else self.key(i), column, sign * units)

    def state(self):
        counters = [(n % 2**128).to_bytes(16, "little") for bucket in self.counters for n in bucket]
        words = [*(n for bucket in self.checks for n in bucket), self.guard]
        return b"".join(counters + [(n % PRIME).to_bytes(8, "little") for n in words])


class ModelWithRows(Model):
    """The same with exact rows. It is never told a cut, and finds its own."""

    def __init__(self, description):
        super().__init__(description)
        self.exact_rows, self.cut, self.rows = description["options"]["exact_rows"], WORD, {}

    def hash(self, key):
        return xxhash.xxh64_intdigest(key.to_bytes(8, "little"), self.seed)

    def buckets_in_use(self):
        ceilings = [WORD, *(floor for floor, _ in self.tiers)]
        return sum(w for top, (_, w) in zip(ceilings, self.tiers, strict=False) if top > self.cut)

    def capacity(self):
        places = max(self.exact_rows, math.ceil(self.exact_rows / 2) + len(self.checks))
        return min(self.exact_rows, places - self.buckets_in_use())

    def add(self, key, column, units):
        if self.hash(key) >= self.cut:
            super().add(key, column, units)
            return
        row = self.rows.setdefault(key, [0] * len(self.scales))
        row[column] += units
        if not any(row):
            del self.rows[key]
        while len(self.rows) > self.capacity():
            self.cut -= 2 ** max((self.cut - 1).bit_length() - 4, 0)
            for leaving in [each for each in self.rows if self.hash(each) >= self.cut]:
                for j, total in enumerate(self.rows.pop(leaving)):
                    super().add(leaving, j, total)

    def state(self):
        used, keys = self.buckets_in_use(), sorted(self.rows, key=self.hash)
        checks = [*(n for bucket in self.checks[:used] for n in bucket), self.guard]
        prints = [sum(map(int.__mul__, self.rows[key], self.constants)) % PRIME for key in keys]
        heads = [n for head in zip(keys, prints, strict=True) for n in head]
        return b"".join(
            [(n % 2**128).to_bytes(16, "little") for bucket in self.counters[:used] for n in bucket]
            + [n.to_bytes(8, "little") for n in [*(n % PRIME for n in checks), *heads]]
            + [(n % 2**128).to_bytes(16, "little") for key in keys for n in self.rows[key]]
        )
