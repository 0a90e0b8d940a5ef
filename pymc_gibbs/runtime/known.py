"""The values that a tape has computed so far, and that still hold."""

from collections import defaultdict
from collections.abc import Hashable, Iterable

from pymc_gibbs.algebra.expression import Node, Var
from pymc_gibbs.runtime.instructions import Place


class Known:
    """Places by expression. Forgetting costs as much as is forgotten, however much is known.

    An inner tape starts from what the `outer` one knows, and leaves that as it is.
    """

    def __init__(self, outer: "Known | None" = None) -> None:
        self._outer = outer
        self._places: dict[Node, Place] = dict(outer._places) if outer else {}
        self._resting_on: dict[Hashable, list[Node]] = defaultdict(list)  # by a variable, or the id of a store

    def __contains__(self, x: Node) -> bool:
        return x in self._places

    def __getitem__(self, x: Node) -> Place:
        return self._places[x]

    def __setitem__(self, x: Node, place: Place) -> None:
        self._places[x] = place
        for key in (*x.variables, id(place.store)):
            self._resting_on[key].append(x)

    def forget_variables(self, variables: Iterable[Var]) -> None:
        """Forget what depends on them."""
        for v in variables:
            for x in self._take(v):
                self._places.pop(x, None)

    def forget_store(self, store: object) -> None:
        """Forget what lies in it."""
        for x in self._take(id(store)):
            if x in self._places and self._places[x].store is store:
                del self._places[x]

    def _take(self, key: Hashable) -> list[Node]:
        found, outer = self._resting_on.pop(key, []), self._outer
        while outer:
            found, outer = [*found, *outer._resting_on.get(key, ())], outer._outer
        return found
