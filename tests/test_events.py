"""What a functional can ask of one path."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import DECAY, EXPONENTIAL, scanned_saturation

import malliax as mx

PATH = mx.Events.from_times([3.0, 1.0, 2.0], 4.0, [0.5, 0.25, 0.125], width=8)


def test_fold_visits_the_real_events_in_order():
    def step(state, event):
        return {"digits": 10 * state["digits"] + event.time, "n": state["n"] + 1 + event.kind}

    last = PATH.fold(step, {"digits": 0, "n": 0})
    assert (last["digits"], last["n"]) == (123.0, 3)
    assert jnp.issubdtype(last["n"].dtype, jnp.integer)


def test_fold_widens_an_integer_start_through_the_whole_state():
    last = PATH.fold(lambda state, event: (event.mark, state[0], state[1]), (0, 0, 0))
    assert last == (0.5, 0.125, 0.25)


def test_fold_takes_a_list_for_a_vector():
    last = PATH.fold(lambda state, event: state + jnp.stack([1, event.mark]), [0, 0])
    np.testing.assert_array_equal(last, [3.0, 0.875])


def test_fold_of_the_empty_path_is_the_initial_state():
    assert mx.Events.from_times([], 1.0).fold(lambda state, event: state + 1, 7) == 7


def test_fold_names_a_step_that_changes_the_form_of_the_state():
    with pytest.raises(ValueError, match="step must return a state of the same form as initial"):
        PATH.fold(lambda state, event: (state, None), 0.0)
    with pytest.raises(TypeError, match=r"step must be a function of \(state, event\)"):
        PATH.fold(lambda state: state, 0.0)


def test_a_folded_functional_is_the_scanned_one():
    def folded(params, events):
        def faded(time, level, last):
            return level * jnp.exp(-params["decay"] * (time - last))

        state = events.fold(
            lambda x, event: (faded(event.time, *x) + event.mark, event.time), (0, 0)
        )
        return faded(events.horizon, *state)

    models = (mx.Model(mx.Poisson(1.0, 5.0, EXPONENTIAL), x) for x in (folded, scanned_saturation))
    np.testing.assert_allclose(*(mx.sample(x, DECAY, paths=100, seed=0) for x in models))
