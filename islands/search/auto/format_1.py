"""Reading what `auto` saved in format 1: a vector of floats, by position."""

import math

from islands.kernel.operators import shade
from islands.kernel.state import EVOLVING, Array
from islands.search.auto.turns import Turns
from islands.search.de.variant import guest_room


def upgrade(turns: Turns, memory: Array) -> None:
    """The population's life and its histories go on. Local searches begin anew, from the best point."""
    setup, dim, run, life = turns.now.setup, turns.now.dim, turns.now.run, turns.evolution.life
    turns.agreement.is_flat = False
    shade.upgrade(turns.now.s.memory, memory)
    turns.evolution.state.epsilon = memory[54]
    # Format 1 had 66 floats, CMA-ES's weights and a float for each member, and then these.
    first = 66 + max(min(4 + int(3 * math.log(dim)), max(200_000 // dim, 6)), min(400, 20_100 // dim))
    cells = memory[first + setup.size + setup.spare + guest_room(setup) :].tolist()
    was_searching, life.restarts, life.latest_restart = cells[0], int(cells[6]), int(cells[7])
    names = "length spent share progress low improved_at over_at first_epsilon axis_success eigen_success best"
    for name, value in zip(names.split(), cells[8:], strict=False):
        setattr(life, name, value)
    turns.turn.counted = int(cells[1])
    turns.turn.due = turns.turn.end = run.nfev
    if was_searching and run.activity == EVOLVING:
        run.first = run.planned = run.built = run.evaluated = run.scored = 0
