"""Which indices stand on which, and formulas built in that order."""

from collections import ChainMap
from collections.abc import Iterable, Mapping
from typing import Any

from tickdex.engine.errors import ErrorContext
from tickdex.engine.formulas.base import NO_INPUTS, Closes, Formula, InputIndices, Levels
from tickdex.engine.formulas.registry import formula_class
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.schema import BadKey, KeyPath


class DependencyGraph:
    """An index's inputs are those of its underlyings that are indices themselves."""

    def __init__(self, rulebooks: Mapping[str, Rulebook], market: Market) -> None:
        self.rulebooks = rulebooks
        self.market = market
        self._ancestors: dict[str, list[str]] = {}
        self._underlyings: dict[str, Mapping[str, KeyPath]] = {}

    def underlyings(self, index: str) -> Mapping[str, KeyPath]:
        if index not in self._underlyings:
            rulebook = self.rulebooks[index]
            self._underlyings[index] = formula_class(rulebook).underlyings(rulebook, self.market)
        return self._underlyings[index]

    def inputs(self, index: str) -> list[str]:
        underlyings = self.underlyings(index)
        return [name for name in underlyings if name in self.rulebooks] if underlyings else []

    def ancestors(self, index: str) -> list[str]:
        """Its inputs, theirs, and so on, each after its own inputs. Raises if they form a cycle."""
        return self._walk([index]) if self.underlyings(index) else []

    def ordered(self, indices: Iterable[str]) -> dict[str, Rulebook]:
        """These indices and all that they stand on, each after its inputs."""
        return {name: self.rulebooks[name] for index in indices for name in (*self.ancestors(index), index)}

    def underlying_instruments(self) -> set[str]:
        names = {name for index in self.rulebooks for name in self.underlyings(index)}
        return names - self.rulebooks.keys()

    def families(self) -> dict[str, str]:
        """The family of each index. Indices that are linked in any way are one family.

        A family is named after its index that has no inputs: of several, the first in the alphabet.
        """
        merged_into: dict[str, str] = {}

        def family(name: str) -> str:
            while name in merged_into:
                name = merged_into[name]
            return name

        for index in self.ordered(self.rulebooks):
            if linked := {family(name) for name in self.inputs(index)}:
                merged_into |= dict.fromkeys({index, *linked} - {min(linked)}, min(linked))
        return {index: family(index) for index in self.rulebooks}

    def bind(
        self, levels: Levels, indices: Iterable[str] | None = None, closes: Closes = NO_INPUTS.closes
    ) -> dict[str, Formula[Any]]:
        """A formula for each of these indices (by default all) and for their ancestors, inputs first."""
        formulas, failures = self.bind_each(levels, indices, closes)
        for error in failures.values():
            raise error
        return formulas

    def bind_each(
        self, levels: Levels, indices: Iterable[str] | None = None, closes: Closes = NO_INPUTS.closes
    ) -> tuple[dict[str, Formula[Any]], dict[str, Exception]]:
        """As `bind`, but a formula that cannot be built costs only itself and its dependents."""
        formulas: dict[str, Formula[Any]] = {}
        failures: dict[str, Exception] = {}
        for index, rulebook in self.ordered(self.rulebooks if indices is None else indices).items():
            if failed := [name for name in self.inputs(index) if name in failures]:
                failures[index] = failures[failed[0]]
                continue
            inputs = InputIndices({name: formulas[name] for name in self.inputs(index)}, levels, closes)
            try:
                with ErrorContext(index):
                    formulas[index] = formula_class(rulebook)(rulebook, self.market, inputs)
            except Exception as error:
                failures[index] = error
        return formulas, failures

    def formula_for(
        self, rulebook: Rulebook, levels: Levels, closes: Closes = NO_INPUTS.closes
    ) -> Formula[Any]:
        """A formula for one version of an index's rules, which need not be the one in this graph."""
        rulebooks = ChainMap({rulebook.id: rulebook}, self.rulebooks)  # type: ignore[arg-type]
        return DependencyGraph(rulebooks, self.market).bind(levels, [rulebook.id], closes)[rulebook.id]

    def _walk(self, path: list[str]) -> list[str]:
        index = path[-1]
        if index not in self._ancestors:
            found: dict[str, None] = {}
            for name in self.inputs(index):
                if name in path:
                    cause = f"{' follows '.join([*path, name])}, in a circle"
                    key = self.underlyings(path[0])[[*path, name][1]]
                    raise BadKey(key, cause, "Let one of them follow something else.")
                found |= dict.fromkeys([*self._walk([*path, name]), name])
            self._ancestors[index] = list(found)
        return self._ancestors[index]
