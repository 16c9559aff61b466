"""This module defines the public `Model`. It is in this layer because `flatten` needs a `System`."""

from ..model.model import ModelDescription


class Model(ModelDescription):
    """A model is a network of species and reactions, in one well-mixed volume or on a grid of compartments.

    Pass it to `simulate`. The arguments are the tables of a model file, and `load` makes a model from such a file.
    A value is a number, an expression such as "k * (x < 1)", an array of the grid's shape, or a pint quantity.
    Either all values are plain numbers in consistent units, or all carry units, as in "50 nM".

    Args:
        species: A `Species`, or a dict of its fields, for each name.
        reactions: Text such as "A + B <-> C @ k_on, 1", by name or as a list. The rates follow the @, forward and
            then backward, and 0 stands for nothing. A rate multiplies the mass-action term: in a compartment of
            volume V, `2 A -> ...` at rate j fires at j n (n - 1) / V, with no factor of a half. A rate may use the
            time t, and species, which stand for their densities: "S -> P @ Vmax / (Km + S)".
        parameters: Named numbers, expressions or arrays, which any expression may use.
        grid: A `Grid` or a `Graph`. Without one the model is well mixed.
        zones: Named parts of the grid. Each is an expression or an array that is non-zero inside.
        surfaces: Named membranes, such as `{"around": "nucleus"}` for the edge of a zone, or `{"around": "grid"}`
            for the edge of the mask.
        volume: The volume of a well-mixed model, which is 1 by default. A model with units needs it or a grid.
        outputs: Named linear combinations of species, such as "E + ES", which are reported like species.
        totals: Named sums over the grid or a zone, such as `{"of": "M + P", "zone": "nucleus"}`.
        events: Named changes of counts or parameters, such as `{"at": 25, "set": {"S": 0}}` or
            `{"when": "A > 30", "add": {"B": 1}}`.
        run: Defaults for the options of `simulate`, such as `{"t_end": 10}`.

    Raises:
        InputError: A table or a reaction is malformed. Expressions are checked later, when the model is solved.

    Example:
        model = Model(
            {"A": Species(initial=2, diffusion=1)},
            {"supply": "0 -> A @ 5 * (x < 1)", "annihilate": "2 A -> 0 @ k"},
            parameters={"k": 0.5},
            grid=Grid([8], spacing=0.5),
        )
        result = simulate(model, t_end=1)
    """

    def flatten(self) -> "Model":
        """Return the equivalent well-mixed model, in which hops are conversions.

        It has one species for each species and compartment, named `A_0`, `A_1` and so on.
        """
        from .flatten import flat_tables  # This loads numba, which reading a model should not wait for.

        return Model(**flat_tables(self))
