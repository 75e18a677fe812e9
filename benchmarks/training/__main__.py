"""`pseudo_gradient` beside optax's `make_perturbed_fun` and evosax's Open_ES.

python -m benchmarks.training [cost] [wide] [digits] [cart-pole] [pendulum] [language]

cart-pole and pendulum need the gymnax group.
"""

import argparse

from benchmarks import common
from benchmarks.training import cost, curves, language

PARTS = {
    "cost": cost.main,
    "wide": curves.wide,
    "digits": curves.small_digits,
    "cart-pole": curves.cart_pole,
    "pendulum": curves.pendulum,
    "language": language.main,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=list(PARTS))
    parts = parser.parse_args().parts
    common.announce()
    for part in parts:
        PARTS[part]()
