"""What a value is, whichever source it came from. Nothing else in the package decides these:

- `types`: the closed list of types, which of them widen to which, and what is missing.
- `cells`, `units` and `times`: how text spells a number or a time. A `Style` is a source's dialect.
- `database`: the further spellings of Postgres and Debezium.
- `levels`: a level's name, and when two names are one level.
- `keys`: a row's id, and its key.
- `display`: how a value is shown.

A `Column` applies them all to many cells at once, with the help of `arrow`.
"""
