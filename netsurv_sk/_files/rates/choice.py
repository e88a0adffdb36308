"""Choosing which column of a life table to use, and deciding what it holds.

Columns are tried in the order of how far their names can be trusted. Where the table has survivors,
the first that agrees with them is taken. Otherwise the name alone must settle it.

Survivors are the column l(x). A *symbol* is the letter of a header such as q(x) or nMx. A *reading*
of a column is one guess at its kind, period and scale, as a `MortalityMeasure`.
"""

import re
from itertools import product
from typing import NamedTuple

from netsurv_sk._core.errors import InputError, RateTableWarning, listing, warn
from netsurv_sk._files.rates.options import TableOptions
from netsurv_sk._files.rates.survivors import (
    ROUNDING_ERROR,
    SMOOTHING_ERROR,
    Agreement,
    SurvivorCheck,
)
from netsurv_sk._files.rates.vocabulary import (
    MortalityMeasure,
    count_of,
    is_generic,
    is_other_symbol,
    measure_by_name,
    measure_of,
    scale_of,
    symbol_of,
    words,
)

SCALES = (1, 100, 1000, 10_000, 100_000, 1_000_000)  # how many people a value may be for
YEARLY_RATE = MortalityMeasure("rate", None)
MEASURE_SYMBOLS = ("q", "p", "m")


class ChosenColumn(NamedTuple):
    """A column's header, and how to read its values."""

    name: str
    measure: MortalityMeasure
    confirmed_by: str | None = None  # the column of survivors or deaths that it agrees with


class ColumnChooser(NamedTuple):
    """Chooses among the columns of one table."""

    has_fractions: dict[str, bool]  # for each column's header, whether it holds fractions
    check: SurvivorCheck
    options: TableOptions
    is_stata: bool
    is_abridged: bool  # whether some age bands are not one year wide

    @property
    def names(self) -> list[str]:
        return list(self.has_fractions)

    def by_survivors(self) -> ChosenColumn | None:
        """Return the best-named column that agrees with the survivors, if any does."""
        groups = self._named_groups()
        if not self.options.value:
            groups.append(self._unnamed())
        rejected: list[str] = []
        for group in groups:
            tried = {name: self._agreement(name) for name in group}
            agreeing = {name: found for name, found in tried.items() if found}
            if not agreeing:
                rejected += [name for name in group if not self._is_capital_symbol(name)]
                continue
            exact = {n: found for n, found in agreeing.items() if found.error < ROUNDING_ERROR}
            if len(agreeing) > 1 and not exact:
                raise _ambiguous(list(agreeing))
            # Among columns that agree, q(x) comes first, and then the smallest error.
            name, (_, measure) = min(
                (exact or agreeing).items(),
                key=lambda item: (item[1].measure.kind != "qx", item[1].error),
            )
            if rejected:
                self._warn_of_disagreement(rejected[0], f"so {name!r} is read instead")
            return ChosenColumn(name, measure, self.check.reference)
        return None

    def by_name(self) -> ChosenColumn:
        """Return the best-named column, for a table whose survivors confirm none."""
        groups = [list(filter(self._is_credible, group)) for group in self._named_groups()]
        unnamed = self._unnamed()
        groups.append(list(filter(is_generic, unnamed)))
        groups.append([name for name in unnamed if self.has_fractions[name]])
        groups.append(unnamed)
        best = next(filter(None, groups), [])
        if len(best) != 1:
            raise _ambiguous(best or self.names)
        chosen = ChosenColumn(best[0], self._stated_measure(best[0]))
        if self.check.reference and chosen.name != self.check.reference:
            self._warn_of_disagreement(chosen.name, "but is read all the same")
        return chosen

    def death_rate_beside(self, probability: str) -> ChosenColumn | None:
        """Return the column of central death rates beside the chosen `probability`, if any."""
        if self.options.scale:
            return None
        for name in self.names:
            measure = measure_of(name)
            is_yearly_rate = measure is not None and measure.kind == "rate" and measure.per is None
            if name == probability or not is_yearly_rate or not self._is_credible(name):
                continue
            if self.check.reference:
                # What the user said is about the probability, and not about this column.
                agreement = self._replace(options=TableOptions())._agreement(name)
                if agreement:
                    return ChosenColumn(name, agreement.measure)
            elif measure == YEARLY_RATE:
                return ChosenColumn(name, YEARLY_RATE)
        return None

    def _named_groups(self) -> list[list[str]]:
        """Return the columns whose names tell their kind, in groups from the most trusted."""
        if self.options.value is not None:
            found = columns_called(self.options.value, self.names)
            if not found:
                raise InputError(
                    f"It has no column {self.options.value!r} of values, only "
                    f"{listing(self.names)}."
                )
            return [found[:1]]

        preferred: tuple[str, str | None] | None = None
        if self.is_stata:
            preferred = ("prob", None)
        elif self.is_abridged:
            # In wide bands the probability reproduces the survivors, and the rate only comes near.
            preferred = ("qx", "band")
        # Headers that are just a usual name, as "mx", go before those that only contain one.
        groups = []
        for read, kinds in (
            (measure_by_name, ["rate", "qx", "prob"]),
            (measure_of, ["qx", "rate", "prob"]),
        ):
            kinds = [self.options.kind] if self.options.kind else kinds
            measures = {name: read(name) for name in self.names}
            known = {name: m for name, m in measures.items() if m and m.kind in kinds}
            groups.append([name for name, m in known.items() if (m.kind, m.per) == preferred])
            groups += [[name for name, m in known.items() if m.kind == kind] for kind in kinds]
        return groups

    def _unnamed(self) -> list[str]:
        """Return the other columns that could hold the values; counts only if nothing else can."""
        named = {name for group in self._named_groups() for name in group}
        rest = [name for name in self.names if name not in named and not is_other_symbol(name)]
        return [
            name for name in rest if name != self.check.survivors and not count_of(name)
        ] or rest

    def _is_capital_symbol(self, name: str) -> bool:
        """Whether it is a symbol such as M(x) beside q(x), and so may be a commutation function."""
        has_small_symbol = any(symbol_of(other) in MEASURE_SYMBOLS for other in self.names)
        return symbol_of(name).isupper() and has_small_symbol

    def _is_credible(self, name: str) -> bool:
        """Whether the name can be believed. A capital symbol must give about the right hazard."""
        if self.options.value or not self._is_capital_symbol(name):
            return True
        if not self.check.reference:
            other = next(each for each in self.names if symbol_of(each) in MEASURE_SYMBOLS)
            measure = measure_of(other) or MortalityMeasure("qx", None)
            if measure.kind != "rate":
                measure = measure._replace(per="band")
            self.check.take_hazard_from(other, measure)
        reading = self.check.best_reading(name, [measure_of(name) or YEARLY_RATE])
        return reading.error < SMOOTHING_ERROR

    def _stated_kind(self, name: str) -> str | None:
        """Return the kind of measure that the user gives a column, or else its header."""
        in_header = measure_of(name)
        return self.options.kind or (in_header.kind if in_header else None)

    def _stated_period(self, name: str, kind: str) -> str | None:
        """Return what each value covers if the column is of this `kind`, as far as it is stated."""
        in_header = measure_of(name)
        return self.options.per or (in_header.per if in_header and in_header.kind == kind else None)

    def _agreement(self, name: str) -> Agreement | None:
        """Return the reading of a column that agrees with the survivors, or None if none does."""
        kind = self._stated_kind(name)
        if kind == "rate" and self.options.per == "band":
            return None
        as_stated = self._best_reading(name, [kind]) if kind else None
        # Words can mislead, unlike symbols: some offices call q(x) the "mortality rate".
        fits_well = as_stated is not None and as_stated.error < 3 * ROUNDING_ERROR
        if not (self.options.kind or symbol_of(name) or fits_well):
            as_any_kind = self._best_reading(name, ["qx", "rate"])
            if as_any_kind.error < ROUNDING_ERROR:
                return as_any_kind
        return as_stated if as_stated and as_stated.error < SMOOTHING_ERROR else None

    def _best_reading(self, name: str, kinds: list[str]) -> Agreement:
        """Try these `kinds` with every scale and period that the user and the header leave open."""
        # The header's own scale comes first, so that it wins a tie.
        scales: list[float] = sorted(SCALES, key=lambda scale: scale != scale_of(name))
        if self.options.scale:
            scales = [self.options.scale]
        measures = []
        for kind, scale in product(kinds, scales):
            per = self._stated_period(name, kind)
            period_is_unknown = self.is_abridged and kind != "rate" and not per
            periods: list[str | None] = ["band", "year"] if period_is_unknown else [per]
            measures += [MortalityMeasure(kind, each, scale) for each in periods]
        return self.check.best_reading(name, measures)

    def _stated_measure(self, name: str) -> MortalityMeasure:
        """Return what the user and the header say that a column holds, or ask what is unclear."""
        kind = self._stated_kind(name)
        if not kind:
            header = f"The header {name!r}" if name else "The header"
            raise InputError(
                f"{header} does not say what the values are.",
                "Give {kind}: 'rate' (hazard), 'qx' (probability of dying) or 'prob' (of "
                "surviving); and {per} 'day' if they are daily.",
                "kind",
            )
        if re.search(r"(?i)month|week|quarter", name):
            raise InputError(f"{name!r} must be per year or day. Convert it first.")
        scale = self.options.scale or scale_of(name)
        if "100" in name and scale == 1 and not self.options.scale:
            raise InputError(f"{name!r} seems not to be per person.", "Give its {scale}.", "scale")
        per = self._stated_period(name, kind)
        if kind == "rate" and per == "band":
            raise InputError(
                "A rate is per year or per day:", "{per} 'band' is for probabilities.", "per"
            )
        if kind != "rate" and per is None and self.is_abridged:
            raise InputError(
                f"The age bands are not all one year wide, so {name!r} may cover one year or the "
                "whole band.",
                "Say which with {per}: 'year' or 'band'.",
                "per",
            )
        return MortalityMeasure(kind, per, scale)

    def _warn_of_disagreement(self, name: str, outcome: str) -> None:
        warn(
            f"{name!r} does not agree with the table's own {self.check.reference!r}, {outcome}.",
            RateTableWarning,
            "Check {value}, {kind} and {scale}.",
        )


def columns_called(value: str, names: list[str]) -> list[str]:
    """Return the headers among `names` that the user's `value` may stand for, the closest first."""
    wanted, symbol = words(value), symbol_of(value)
    exact = [name for name in names if name == value]
    same_words = [name for name in names if words(name) == wanted and symbol_of(name) == symbol]
    same_start = [name for name in names if wanted in (words(name), words(name).partition("_")[0])]
    same_symbol = [name for name in names if symbol and symbol_of(name) == symbol]
    return exact + same_words + same_start + same_symbol


def _ambiguous(names: list[str]) -> InputError:
    return InputError(
        f"Any of {listing(names)} may hold the values.", "Name one with {value}.", "value"
    )
