"""The default algorithm's search quality, held against recorded floors.

- `rows` lists the kinds of work, and `runs` scores one seeded run of each kind. `problems` has what no package has.
- `verdicts` turns runs into floors and judges by them; `floors.json` holds those that were recorded.
- `switches` turns off parts of `auto`. Nothing else here reaches behind the public API.
- `runner` makes the runs, and `command` is the command line.
"""
