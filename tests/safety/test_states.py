"""Every change of a held loop's state goes through the table."""

import pytest

from relaytune.safety.held_loop import HeldLoop
from relaytune.safety.states import State, transition


@pytest.mark.parametrize("state", [State.RETURN, State.PARKED])
@pytest.mark.parametrize("work", [State.TEST, State.TRIAL, State.WRITE, State.UNDO, State.WAIT])
def test_a_loop_on_its_way_back_is_never_taken_again(state, work):
    assert transition(work, state) is state
    with pytest.raises(RuntimeError, match=f"from {state.name} to {work.name}"):
        transition(state, work)


def test_the_state_cannot_be_assigned():
    with pytest.raises(AttributeError, match="no setter"):
        object.__new__(HeldLoop).state = State.TEST
