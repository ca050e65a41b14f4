"""Users give ns, GHz and mK; the solvers work in rad/ns with ħ = k_B = 1."""

import math

TWO_PI = 2 * math.pi
GHZ_PER_MK = 0.020836619123
RAD_PER_NS_PER_MK = TWO_PI * GHZ_PER_MK

# What a quantity such as "10 us" may end in: its factor, and the unit it is converted to.
UNITS: dict[str, tuple[float, str]] = {
    "ps": (1e-3, "ns"),
    "ns": (1.0, "ns"),
    "us": (1e3, "ns"),
    "\N{MICRO SIGN}s": (1e3, "ns"),
    "\N{GREEK SMALL LETTER MU}s": (1e3, "ns"),
    "ms": (1e6, "ns"),
    "Hz": (1e-9, "GHz"),
    "kHz": (1e-6, "GHz"),
    "MHz": (1e-3, "GHz"),
    "GHz": (1.0, "GHz"),
    "THz": (1e3, "GHz"),
    "uK": (1e-3, "mK"),
    "mK": (1.0, "mK"),
    "K": (1e3, "mK"),
}
