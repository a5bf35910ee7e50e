"""A CIF's `_chemical_formula_sum`, and the elements that its sites' labels stand for."""

import contextlib
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from ase.formula import Formula

from fastigapw.io.problems import refusal
from fastigapw.model.elements import NUMBERS

_ELEMENTS = {symbol: symbol for symbol in NUMBERS} | {"D": "H"}
_ROUNDED = 0.02  # formulas give their counts to two decimals


@dataclass(frozen=True)
class StatedFormula:
    """`counts` are empty if the file has no formula. `units` is Z, the formula units in a cell, if it is given."""

    text: str
    counts: Mapping[str, float]
    units: float | None

    def fits(self, symbols: list[str]) -> bool:
        found = Counter(symbols)
        if found.keys() != self.counts.keys():
            return False
        units = self.units or len(symbols) / sum(self.counts.values())
        return all(abs(found[symbol] / units - count) <= _ROUNDED for symbol, count in self.counts.items())

    def mismatch(self, symbols: list[str]) -> str | None:
        if not self.text or self.fits(symbols):
            return None
        stated = f"its formula {self.text!r}" + (f" with Z = {self.units:g}" if self.units else "")
        found = f"its sites give {Formula.from_dict(dict(Counter(symbols)))} in a cell"
        if not self.counts:
            return f"{found}, which was not checked, as {stated} cannot be read"
        hint = ": the hydrogens are missing" if "H" in self.counts and "H" not in symbols else ""
        return f"{found}, which does not match {stated}{hint}"


def formula_readings(text: str, units: float | None) -> list[StatedFormula]:
    """One element to a word in any case, as the standard has it; then as chemists write. "CO2" is both."""
    words = [re.fullmatch(r"([A-Za-z]{1,2})(\d+\.?\d*|\.\d+)?", word) for word in text.split()]
    readings: list[list[tuple[str, float]]] = []
    if all(words):
        readings.append([(word[1].capitalize(), float(word[2] or 1)) for word in words if word])
    with contextlib.suppress(ValueError):
        readings.append(list(Formula("".join(text.split())).count().items()))
    formulas = []
    for reading in readings:
        if reading and all(symbol in _ELEMENTS for symbol, _ in reading):
            counts: dict[str, float] = {}
            for symbol, count in reading:
                counts[_ELEMENTS[symbol]] = counts.get(_ELEMENTS[symbol], 0) + count
            formulas.append(StatedFormula(text, counts, units))
    return formulas or [StatedFormula(text, {}, units)]


def site_element(label: str, type_symbol: str, formula: StatedFormula, key: str) -> str:
    """From the type symbol; else from the label, where CA1 may be calcium or a carbon."""
    letters = "".join(re.findall("[A-Za-z]+", type_symbol or label)[:1])
    names = [letters.capitalize()] if type_symbol else _label_readings(letters, bool(formula.counts))
    readings = [_ELEMENTS[name] for name in names if name in _ELEMENTS]
    allowed = [symbol for symbol in readings if symbol in formula.counts or not formula.counts]
    if len(allowed) == 1:
        return allowed[0]
    site = f"the site {label or type_symbol!r}" + (f" of type {type_symbol!r}" if type_symbol and label else "")
    if readings and not allowed:
        cause = f"would be {' or '.join(readings)}, which is not in its formula {formula.text!r}"
        raise refusal(key, f"{site} {cause}; correct _atom_site_type_symbol or the formula")
    cause = f"may be {' or '.join(allowed)}" if allowed else "names no element"
    raise refusal(key, f"{site} {cause}; give its symbol as _atom_site_type_symbol")


def _label_readings(letters: str, has_formula: bool) -> list[str]:
    """A symbol may have a suffix, as in Ow or SiA. A longer word counts only where a formula can confirm it."""
    if letters == "Wa" or letters.lower().startswith("wat"):  # water, even in a tungstate
        return []
    if letters[:2] in _ELEMENTS and not letters[2:3].islower():
        return [letters[:2]]
    if len(letters) > 2 and not has_formula:
        return []
    return list(dict.fromkeys([letters[:2].capitalize(), letters[:1].upper()]))
