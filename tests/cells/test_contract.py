"""What every cell in CELLS must do. A new cell needs only its function in references.py."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.cells import references
from tests.support import randomized
from wavets.cells import CELLS, GRU, HMLSTM, LSTM, STLSTM, TLSTM, FlaxCell, Restarted, Step, scan
from wavets.cells.scan import first_step
from wavets.cells.tlstm import Decay

BATCH, TIME = 3, 9
VARIANTS = {name: (name, {}) for name in CELLS} | {
    "gru-relu": ("gru", {"activation": "relu"}),
    "clockwork": ("clockwork", {"periods": (1, 3)}),
    "hmlstm": ("hmlstm", {"depth": 3}),
    "window": ("window", {"memory": 3}),
    "stlstm-whole-mean": ("stlstm", {"sparse_gates": "whole", "aggregation": "mean"}),
    "stlstm-shared-max": ("stlstm", {"share_sparse": True, "aggregation": "max"}),
}
ALL_VALID = np.ones((BATCH, TIME), bool)
every_cell = pytest.mark.parametrize("variant", VARIANTS)


@pytest.fixture(autouse=True)
def exact(float64):
    with jax.numpy_rank_promotion("raise"):
        yield


def draw_inputs(seed=0):
    rng = np.random.default_rng(seed)
    dense, sparse, delta = rng.normal(size=(3, BATCH, TIME, 2))
    return Step(
        *map(
            jnp.asarray,
            (
                dense,
                rng.normal(size=(BATCH, TIME, 2, 3)),
                sparse,
                rng.random((BATCH, TIME, 2)) < 0.5,
                delta**2,
            ),
        )
    )


def weights_for(cell):
    step = first_step(draw_inputs())
    shapes = jax.eval_shape(cell.init, jax.random.key(0), cell.initialize_carry(step), step).get(
        "params", {}
    )
    return jax.tree.map(lambda x: jnp.asarray(x, float), randomized(shapes, size=0.7))


@functools.cache
def build(variant):
    name, options = VARIANTS[variant]
    cell = CELLS[name](units=4, **options).at(None)
    return cell, weights_for(cell), jax.jit(functools.partial(scan, cell))


def reference(variant, cell, params, inputs, series=0, steps=range(TIME)):
    rows = [jax.tree.map(lambda x, t=t: np.asarray(x)[series, t], inputs) for t in steps]
    return np.array(
        list(getattr(references, VARIANTS[variant][0])(cell, jax.device_get(params), rows))
    )


@every_cell
def test_equals_its_numpy_reference(variant):
    (cell, params, run), inputs = build(variant), draw_inputs()
    expected = [reference(variant, cell, params, inputs, series) for series in range(BATCH)]
    np.testing.assert_allclose(
        run(params, inputs, jnp.asarray(ALL_VALID))[1].outputs, expected, atol=1e-10
    )


@every_cell
def test_stepping_without_jit_equals_scanning(variant):
    (cell, params, run), inputs = build(variant), draw_inputs()
    carry, scanned = (
        cell.initialize_carry(first_step(inputs)),
        run(params, inputs, jnp.asarray(ALL_VALID))[1].outputs,
    )
    for t in range(4):
        carry, output = cell.apply(
            {"params": params}, carry, jax.tree.map(lambda x, t=t: x[:, t], inputs)
        )
        np.testing.assert_allclose(output, scanned[:, t], atol=1e-10)


@every_cell
@given(st.integers(1, TIME - 1), st.integers(1, 99))
def test_later_steps_padding_and_batch_mates_change_nothing(variant, length, seed):
    (_, params, run), inputs = build(variant), draw_inputs()
    kept = np.zeros((BATCH, TIME), bool)
    kept[0, :length] = True

    def mixed(other):
        return jax.tree.map(
            lambda a, b: jnp.asarray(np.where(kept.T, np.asarray(a).T, np.asarray(b).T).T),
            inputs,
            other,
        )

    expected = run(params, inputs, jnp.asarray(ALL_VALID))[1].outputs[0, :length]
    np.testing.assert_array_equal(
        run(params, mixed(draw_inputs(seed)), jnp.asarray(ALL_VALID))[1].outputs[0, :length],
        expected,
    )
    poisoned = mixed(jax.tree.map(lambda x: x if x.dtype == bool else x * np.nan, inputs))
    carry, trace = run(params, poisoned, jnp.asarray(kept))
    np.testing.assert_array_equal(trace.outputs[0, :length], expected)
    assert not np.asarray(trace.outputs)[~kept].any()
    jax.tree.map(np.testing.assert_array_equal, carry, run(params, inputs, jnp.asarray(kept))[0])


@every_cell
def test_gradients_agree_with_finite_differences(variant):
    (cell, params, _), inputs = build(variant), draw_inputs()
    valid = jnp.asarray(np.arange(TIME) < np.array([[TIME], [5], [0]]))
    inputs = inputs._replace(dense=jnp.where(valid[..., None], inputs.dense, np.nan))

    @jax.jit
    @jax.value_and_grad
    def total(point):
        weights, floats = point
        return jnp.sum(
            jnp.sin(scan(cell, weights, floats._replace(present=inputs.present), valid)[1].outputs)
        )

    point = (params, inputs._replace(present=None))
    direction, (_, gradient) = randomized(point, 1), total(point)
    ahead, behind = (
        total(jax.tree.map(lambda x, d, h=h: x + h * d, point, direction))[0] for h in (1e-6, -1e-6)
    )
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, direction)))
    assert abs(slope) > 1e-4
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, rtol=1e-5)


def test_restarted_cell_sees_only_its_window():
    (cell, params, _), inputs = build("gru"), draw_inputs()
    outputs = scan(
        Restarted(cell=cell, memory=3), {"cell": params}, inputs, jnp.asarray(ALL_VALID)
    )[1].outputs
    expected = [
        reference("gru", cell, params, inputs, 1, range(max(t - 2, 0), t + 1))[-1]
        for t in range(TIME)
    ]
    np.testing.assert_allclose(outputs[1], expected, atol=1e-10)


def test_lstm_and_gru_agree_with_flax():
    x, h = first_step(draw_inputs()).dense, jnp.full((BATCH, 4), 0.3)
    p = weights_for(LSTM(4))
    parts = zip("ifgo", np.split(p["kernel"], 4, 1), np.split(p["bias"], 4), strict=True)
    theirs = {
        k: v
        for g, w, b in parts
        for k, v in ((f"i{g}", {"kernel": w[:2]}), (f"h{g}", {"kernel": w[2:], "bias": b}))
    }
    carry = LSTM(4).initialize_carry(Step(x))._replace(c=-h, h=h)
    np.testing.assert_allclose(
        LSTM(4).apply({"params": p}, carry, Step(x))[1],
        nn.LSTMCell(4).apply({"params": theirs}, (-h, h), x)[1],
    )
    p = weights_for(GRU(4))
    parts = zip("rzn", np.split(p["kernel"], 3, 1), np.split(p["bias"], 3), strict=True)
    theirs = {
        k: v
        for g, w, b in parts
        for k, v in ((f"i{g}", {"kernel": w[:2], "bias": b}), (f"h{g}", {"kernel": w[2:]}))
    }
    theirs["hn"]["bias"] = p["recurrent_bias"]
    np.testing.assert_allclose(
        GRU(4).apply({"params": p}, h, Step(x))[1], nn.GRUCell(4).apply({"params": theirs}, h, x)[1]
    )


def test_tlstm_without_elapsed_time_is_an_lstm():
    params, inputs, valid = weights_for(TLSTM(4)), draw_inputs(), jnp.asarray(ALL_VALID)
    memory = np.random.default_rng(0).normal(size=(*inputs.delta.shape[:-1], 4))
    decayed = Decay().apply({"params": params["decay"]}, jnp.asarray(memory), 0 * inputs.delta)
    np.testing.assert_array_equal(decayed, memory)
    timed = scan(TLSTM(4), params, inputs._replace(delta=0 * inputs.delta), valid)[1].outputs
    # Two compiled programs may fuse their multiply-adds differently, in the last bit.
    plain = scan(LSTM(4), params, inputs, valid)[1].outputs
    np.testing.assert_allclose(timed, plain, rtol=0, atol=1e-15)


def test_absent_sparse_feature_keeps_its_state_and_its_nan_reaches_nothing():
    cell, inputs, valid = STLSTM(4), draw_inputs(), jnp.asarray(ALL_VALID)
    params = weights_for(cell)
    before, _ = scan(cell, params, inputs._replace(present=jnp.ones_like(inputs.present)), valid)
    hidden = inputs._replace(
        present=inputs.present.at[..., 0].set(False), sparse=inputs.sparse.at[..., 0].set(np.nan)
    )
    after, _ = scan(cell, params, hidden, valid, before)
    for old, new in zip(before.sparse, after.sparse, strict=True):
        assert old[:, ::2].all() and (old[:, 1::2] != new[:, 1::2]).any()
        np.testing.assert_array_equal(old[:, ::2], new[:, ::2])
    gradient = jax.grad(lambda p: scan(cell, p, hidden, valid)[1].outputs.sum())(params)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(gradient))


def test_hmlstm_boundaries_learn_only_while_training():
    def boundary_gradient(cell):
        total = jax.grad(
            lambda p: scan(cell, p, draw_inputs(), jnp.asarray(ALL_VALID))[1].outputs.sum()
        )
        return np.abs(total(weights_for(cell))["boundary_kernel_0"]).sum()

    assert boundary_gradient(HMLSTM(4).at(jnp.zeros(()))) > 0
    assert boundary_gradient(HMLSTM(4).at(None)) == 0
    assert HMLSTM().at(jnp.ones(())).slope > HMLSTM().at(jnp.zeros(())).slope == 1


def unpacked(x):
    dense, coefficients, sparse, present, delta = jnp.split(x, [2, 8, 10, 12], axis=-1)
    return Step(dense, coefficients.reshape(-1, 2, 3), sparse, present > 0, delta)


@pytest.mark.parametrize("name", CELLS)
def test_under_flax_rnn_it_gives_what_scan_gives(name):
    (cell, params, run), inputs = build(name), draw_inputs()
    packed = jnp.concatenate([x.reshape(BATCH, TIME, -1).astype(float) for x in inputs], axis=-1)
    lengths = np.array([TIME, 4, 1])
    valid = np.arange(TIME) < lengths[:, None]
    layer = nn.RNN(FlaxCell(cell, unpacked), return_carry=True)
    variables = {"params": {"cell": {"cell": params}}}
    carry, outputs = layer.apply(variables, packed, seq_lengths=jnp.asarray(lengths))
    expected_carry, trace = run(params, inputs, jnp.asarray(valid))
    np.testing.assert_allclose(outputs[valid], trace.outputs[valid], atol=1e-10)
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-10), carry, expected_carry)


@pytest.mark.parametrize("batch", [(), (2, 3)])
def test_flax_rnn_may_have_any_batch_axes(batch):
    x, layer = draw_inputs().dense[:1], nn.RNN(FlaxCell(LSTM(units=4)))
    expected, variables = layer.init_with_output(jax.random.key(0), x)
    outputs = layer.apply(variables, jnp.broadcast_to(x[0], (*batch, TIME, 2)))
    np.testing.assert_allclose(outputs, np.broadcast_to(expected[0], (*batch, TIME, 4)), atol=1e-10)
