"""Write the tables of docs/parameters.md from the declarations. A test holds the page to them.

python -m experiments.parameter_tables
"""

import re
from collections.abc import Iterable
from pathlib import Path

from pmqkd_jax.model.common import TARGETS
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.protocols.register import CHOICES, OUTCOMES, PARAMETERS, PROTOCOLS, QUANTITIES, SETTINGS, valid_ranges

PAGE = Path(__file__).parents[1] / "docs" / "parameters.md"


def _table(*rows: Iterable[str]) -> str:
    header, *body = (list(row) for row in rows)
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *body))


def _unit(quantity: Quantity) -> str:
    return "" if quantity.units == "1" else quantity.units


def _default(quantity: Quantity) -> str:
    return "" if quantity.default is None else f"{quantity.default:g}"


def _applies_to(name: str) -> str:
    """The protocols that have a setting, and in brackets their formulas that do, unless that is all of them."""
    found = []
    for protocol in PROTOCOLS.values():
        formulas = [formula for formula in protocol.formulas if not formula.per_sender]
        having = [formula for formula in formulas if name in formula.settings]
        if len(having) == len(formulas):
            found.append(f"`{protocol.name}`")
        elif having and having == [formula for formula in formulas if formula.finite]:
            found.append(f"`{protocol.name}` (finite N)")
        elif having:
            found.append(f"`{protocol.name}` ({', '.join(formula.name for formula in having)})")
    return ", ".join(found) or "a profile"


def tables() -> dict[str, str]:
    results = [QUANTITIES[name] for name in (*OUTCOMES, *TARGETS) if not name.startswith("sensitivity_")]
    # The page lists each sender's own settings in a sentence.
    of_one_sender = {name for protocol in PROTOCOLS.values() for name in protocol.senders.own}
    settings = {name: setting for name, setting in SETTINGS.items() if name not in of_one_sender}
    return {
        "parameters": _table(
            ("name", "unit", "default", "valid", "meaning"),
            *((f"`{n}`", _unit(q), _default(q), valid_ranges(n), q.description) for n, q in PARAMETERS.items()),
        ),
        "choices": _table(
            ("name", "option", "meaning"),
            *(
                (f"`{name}`" if option == choice.default else "", f"`{option}`", meaning)
                for name, choice in CHOICES.items()
                for option, _, meaning in choice.table
            ),
        ),
        "settings": _table(
            ("name", "valid", "applies to", "meaning"),
            *((f"`{n}`", valid_ranges(n), _applies_to(n), q.description) for n, q in settings.items()),
        ),
        "results": _table(("name", "unit", "meaning"), *((f"`{q.name}`", _unit(q), q.description) for q in results)),
    }


def updated(text: str) -> str:
    """`text` with the table after each `<!-- table: NAME -->` written anew."""
    made = tables()
    return re.sub(r"(<!-- table: (\w+) -->\n)(\|.*\n)*", lambda found: found[1] + made[found[2]], text)


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
