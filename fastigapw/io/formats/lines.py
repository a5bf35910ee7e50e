"""What the formats that count their lines share. ASE's readers of them stop at a blank line."""

from fastigapw.io.problems import refusal
from fastigapw.io.schema import MAX_ATOMS


def filled_lines(text: str) -> list[str]:
    return [stripped for line in text.split("\n") if (stripped := line.strip())]


def check_count(count: int, available: int, key: str) -> None:
    if count > MAX_ATOMS:
        raise refusal(key, f"has {count} atoms, more than the limit of {MAX_ATOMS}")
    if count > available:
        raise refusal(key, f"is cut short: it announces {count} atoms and lists {max(available, 0)}")
