"""From the files that people have to frames. `table.read_table` takes a file through these steps.

1. `files` picks a reader: `text`, one of its own, or one in `archives` or `devices`.
2. `text` finds the table's `body` and converts its `numbers`.
3. `shapes` gives it a row for each time.
4. `times` finds its times, and `table` its ids.

A reader says what it knows of its frame in `attrs`: `headerless` if the names are ours,
`time_format` if `ds` is the time and needs no guess, `numbered_series` if the ids only count the
file's series, `partitions` for the columns that came from the names of folders, `noted` for the
sentinels that its notes mention, and `zone` if the format fixes that of its times.
"""
