"""The few facts about elements that checking an input needs, kept here because importing ASE is slow."""

BOHR = 0.5291772105638411  # in Å; the value of `ase.units.Bohr`, so that conversions through ASE are exact

_PERIODS = """
H He
Li Be B C N O F Ne
Na Mg Al Si P S Cl Ar
K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr
Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe
Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn
Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es Fm Md No Lr Rf Db Sg Bh Hs Mt Ds Rg Cn Nh Fl Mc Lv Ts Og
"""
NUMBERS = {symbol: number for number, symbol in enumerate(_PERIODS.split(), start=1)}
SYMBOLS = {number: symbol for symbol, number in NUMBERS.items()}

VALIDATED = frozenset([*range(1, 19), 29, 31, 33])
CLOSED_SHELLS = frozenset([2, 4, 10, 12, 18, 20, 30, 36, 38, 46, 48, 54, 56, 70, 80, 86, 88, 102, 112, 118])

# Covalent radii in Å from H to Kr, as `ase.data` gives them (Cordero et al., 2008). Those of the noble
# gases are raised to suit their solids, which have no covalent bonds.
_RADII = (
    *(0.31, 1.25),
    *(1.28, 0.96, 0.84, 0.76, 0.71, 0.66, 0.57, 1.35),
    *(1.66, 1.41, 1.21, 1.11, 1.07, 1.05, 1.02, 1.60),
    *(2.03, 1.76, 1.70, 1.60, 1.53, 1.39, 1.39, 1.32, 1.26, 1.24, 1.32, 1.22, 1.22, 1.20, 1.19, 1.20, 1.20, 1.65),
)


def contact_radius(number: int) -> float:
    """Roughly how near, in bohr, this element lets a neighbour come."""
    return (_RADII[number - 1] if number <= len(_RADII) else 1.45) / BOHR


def symbol_of(charge: float) -> str:
    return SYMBOLS[int(charge)] if charge in SYMBOLS else f"(Z={charge:g})"
