"""A model run forwards in NumPy: what simulators, scoring and predictive checks share."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from torchirt.data import Responses
from torchirt.errors import InputError

Array = NDArray[np.float64]
Index = NDArray[np.integer]
Draw = Mapping[str, Any]


class Simulation(NamedTuple):
    """Simulated data, and the true value of each variable in the shape that a fit gives one draw of it."""

    data: Any
    truth: dict[str, Array]


class Generative(NamedTuple):
    """Functions of a draw: a mapping from variable names to arrays shaped as in the posterior, less chain and draw.

    link: "probit" or "logit".
    width: how many standard normals make one person.
    persons(draw, normals [..., persons, width]): person variables [..., persons, ...] from the population.
    predictor(draw, person [n], item [n]): the linear predictor [..., n]. The draw includes the person variables, and
        only they may have leading axes.
    """

    link: str
    width: int
    persons: Callable[[Draw, Array], dict[str, Array]]
    predictor: Callable[[Draw, Index, Index], Array]

    def probability(self, draw: Draw, person: Index, item: Index) -> Array:
        """The chance of a correct answer."""
        chance: Array = (special.ndtr if self.link == "probit" else special.expit)(self.predictor(draw, person, item))
        return chance

    def log_mass(self, predictor: Array, correct: Index) -> Array:
        """The log chance of these responses."""
        x = predictor * (2.0 * correct - 1)
        return np.asarray(
            special.log_ndtr(x) if self.link == "probit" else np.minimum(x, 0) - np.log1p(np.exp(-np.abs(x)))
        )


def blank_responses(
    rng: np.random.Generator,
    persons: int,
    items: int,
    answered: int | None = None,
    person_table: Mapping[str, Any] | None = None,
    item_table: Mapping[str, Any] | None = None,
) -> Responses:
    """A design with no responses yet, in which each person sees `answered` items at random, or all."""
    if persons < 1 or items < 1 or not 1 <= (items if answered is None else answered) <= items:
        raise InputError(f"cannot simulate {persons} persons who each answer {answered or items} of {items} items")
    if answered is None or answered == items:
        seen = np.tile(np.arange(items), (persons, 1))
    else:
        seen = np.sort([rng.choice(items, answered, replace=False) for _ in range(persons)])
    return Responses.from_indices(
        np.repeat(np.arange(persons), seen.shape[1]),
        seen.ravel(),
        np.zeros(seen.size, np.int8),
        persons=[str(index + 1) for index in range(persons)],
        items=[f"item{index + 1}" for index in range(items)],
        person_table=pd.DataFrame(person_table) if person_table else None,
        item_table=pd.DataFrame(item_table) if item_table else None,
    )


def normal_columns(rng: np.random.Generator, names: Iterable[str], rows: int) -> dict[str, Array]:
    """A standard normal covariate under each name."""
    return {name: rng.standard_normal(rows) for name in names}


def with_truth(drawn: Draw, truth: Draw | None) -> dict[str, Array]:
    """The `drawn` parameters, except where `truth` gives them."""
    values = {}
    for name, value in drawn.items():
        try:
            values[name] = np.array(np.broadcast_to((truth or {}).get(name, value), np.shape(value)), float)
        except ValueError:
            raise InputError(f"the true {name} must be numbers of shape {np.shape(value)}") from None
    return values


def respond(
    rng: np.random.Generator, blank: Responses, generative: Generative, drawn: Draw, truth: Draw | None
) -> Simulation:
    """Draw persons and fill a blank design with their responses."""
    values = with_truth(drawn, truth)
    values |= with_truth(generative.persons(values, rng.standard_normal((len(blank.persons), generative.width))), truth)
    if unknown := [name for name in truth or {} if name not in values]:
        raise InputError(f"truth has {', '.join(unknown)}, but this simulator's parameters are {', '.join(values)}")
    correct = rng.random(len(blank.correct)) < generative.probability(values, blank.person_index, blank.item_index)
    data = Responses.from_indices(
        blank.person_index,
        blank.item_index,
        correct.astype(np.int8),
        persons=blank.persons,
        items=blank.items,
        person_table=blank.person_table,
        item_table=blank.item_table,
    )
    return Simulation(data, values)
