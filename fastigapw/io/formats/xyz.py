"""Extended XYZ."""

import re

from fastigapw.io.formats.lines import check_count, filled_lines
from fastigapw.io.problems import refusal


def tidy_xyz(text: str, key: str) -> str:
    """Drop blank lines, and spell the keywords as extended XYZ does."""
    lines = filled_lines(text)
    start = 0
    while start + 1 < len(lines) and lines[start].isdecimal():
        count = int(lines[start])
        check_count(count, len(lines) - start - 2, key)
        for word in ("Lattice", "Properties", "pbc"):
            lines[start + 1] = re.sub(rf"(?i)\b{word}\s*=\s*", f"{word}=", lines[start + 1])
        start += count + 2
        while start < len(lines) and lines[start].startswith("VEC"):
            start += 1
    if start < len(lines):
        raise refusal(key, f"expected a count of atoms or the end of the file, not {lines[start][:60]!r}")
    return "\n".join(lines) + "\n"
