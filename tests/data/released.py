"""Adds to released.json what the installed ratereg gives for the calls of released_calls.py.

Run from tests/ at each release: python -m data.released
Only the values that the file lacks are added, so a stored value is never overwritten. After a
corrected result, delete the value that was wrong, list the correction in the changelog, and run
this script. The first values are from release 0.3.0.
"""

import json
from pathlib import Path

from released_calls import CALLS, observe

PATH = Path(__file__).with_suffix(".json")


def rounded(value):
    return value if isinstance(value, str) else float(f"{value:.11g}")


if __name__ == "__main__":
    stored = json.loads(PATH.read_text(encoding="utf-8")) if PATH.exists() else {}
    for name in CALLS:
        rows = stored.setdefault(name, {})
        for key, row in observe(name).items():
            rows[key] = {column: rounded(value) for column, value in row.items()} | rows.get(
                key, {}
            )
    # One line for each row keeps the differences between releases readable.
    calls = []
    for name, rows in stored.items():
        lines = [f"  {json.dumps(key)}: {json.dumps(row)}" for key, row in rows.items()]
        calls.append(f"{json.dumps(name)}: {{\n" + ",\n".join(lines) + "\n}")
    PATH.write_text("{\n" + ",\n".join(calls) + "\n}\n", encoding="utf-8")
