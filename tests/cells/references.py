"""Each cell as a plain NumPy loop over one series, written from its equations."""

import numpy as np


def sigmoid(x):
    return 1 / (1 + np.exp(-x))


def lstm_step(c, gates):
    i, f, u, o = np.split(gates, 4)
    c = sigmoid(f) * c + sigmoid(i) * np.tanh(u)
    return c, sigmoid(o) * np.tanh(c)


def decay(p, c, delta):
    g = 1 / np.log(np.e + np.log1p(np.exp(p["rate"])) @ delta)
    return c - (1 - g) * np.tanh(c @ p["kernel"] + p["bias"])


def lstm(cell, p, steps):
    c = h = np.zeros(cell.units)
    for step in steps:
        c = decay(p["decay"], c, step.delta) if "decay" in p else c
        c, h = lstm_step(c, np.r_[step.dense, h] @ p["kernel"] + p["bias"])
        yield h


def wrnn(cell, p, steps):
    return lstm(
        cell,
        p,
        [step._replace(dense=np.r_[step.coefficients.ravel(), step.dense]) for step in steps],
    )


def wrnn_multi(cell, p, steps):
    signals, levels = steps[0].coefficients.shape
    c, h = np.zeros((2, levels, cell.units))
    for step in steps:
        parent = np.zeros(signals)
        for j in range(levels):
            seen = np.r_[step.coefficients[:, j], parent, step.dense, h[j]]
            c[j], h[j] = lstm_step(c[j], seen @ p["kernel"][j] + p["bias"][j])
            parent = h[j] @ p["readout_kernel"][j] + p["readout_bias"][j]
        yield h.flatten()


def gru(cell, p, steps):
    h, activation = (
        np.zeros(cell.units),
        {"tanh": np.tanh, "relu": lambda x: np.maximum(x, 0)}[cell.activation],
    )
    for step in steps:
        x_r, x_z, x_n = np.split(step.dense @ p["kernel"][: -cell.units] + p["bias"], 3)
        h_r, h_z, h_n = np.split(h @ p["kernel"][-cell.units :], 3)
        z = sigmoid(x_z + h_z)
        h = (1 - z) * activation(x_n + sigmoid(x_r + h_r) * (h_n + p["recurrent_bias"])) + z * h
        yield h


def clockwork(cell, p, steps):
    h, size = np.zeros(cell.units), cell.units // len(cell.periods)
    inward, recurrent = p["kernel"][: -cell.units], p["kernel"][-cell.units :]
    for t, step in enumerate(steps):
        old = h.copy()
        for i, period in enumerate(cell.periods):
            own, slower = slice(i * size, (i + 1) * size), slice(i * size, None)
            if t % period == 0:
                h[own] = np.tanh(
                    step.dense @ inward[:, own]
                    + p["bias"][own]
                    + old[slower] @ recurrent[slower, own]
                )
        yield h.copy()


def hmlstm(cell, p, steps):
    (c, h), z = np.zeros((2, cell.depth, cell.units)), np.zeros(cell.depth)
    for step in steps:
        below, q = step.dense, 1
        for n in range(cell.depth):
            is_top = n == cell.depth - 1
            seen = np.r_[q * below, [] if is_top else z[n] * h[n + 1], h[n]]
            gates = seen @ p[f"kernel_{n}"] + p[f"bias_{n}"]
            if z[n]:
                c[n], h[n] = lstm_step(0, gates)
            elif q:
                c[n], h[n] = lstm_step(c[n], gates)
            if not is_top:
                r = (seen @ p[f"boundary_kernel_{n}"] + p[f"boundary_bias_{n}"])[0]
                z[n] = np.clip((r + 1) / 2, 0, 1) > 0.5
            below, q = h[n], z[n]
        weights, embeddings = (
            sigmoid(h.ravel() @ p["output_gate_kernel"]),
            np.split(p["output_kernel"], cell.depth),
        )
        yield np.maximum(sum(weights[n] * h[n] @ embeddings[n] for n in range(cell.depth)), 0)


def stlstm(cell, p, steps):
    c = h = np.zeros(cell.units)
    (cs, hs), aggregate = (
        np.zeros((2, len(steps[0].sparse), cell.sparse_units)),
        np.zeros(cell.sparse_units),
    )
    for step in steps:
        whole = np.r_[aggregate, h]
        c, h = lstm_step(
            decay(p["decay"], c, step.delta), np.r_[step.dense, whole] @ p["kernel"] + p["bias"]
        )
        for k in np.flatnonzero(step.present):
            own, read = (
                0 if cell.share_sparse else k,
                whole if cell.sparse_gates == "whole" else hs[k],
            )
            gates = (
                step.sparse[k] * p["sparse_weight"][:, own]
                + p["sparse_bias"][:, own]
                + read @ p["sparse_kernel"][..., own]
            )
            cs[k], hs[k] = lstm_step(cs[k], gates)
        if cell.aggregation == "dense":
            aggregate = np.tanh(hs.T.ravel() @ p["aggregate_kernel"] + p["aggregate_bias"])
        else:
            aggregate = getattr(hs, cell.aggregation)(axis=0)
        yield np.r_[h, aggregate]


def window(cell, p, steps):
    padded = [0 * steps[0].dense] * (cell.memory - 1) + [step.dense for step in steps]
    for t in range(len(steps)):
        yield np.concatenate(padded[t : t + cell.memory])


tlstm = lstm


def layer(p, name, x):
    return x @ p[f"{name}_kernel"] + p[f"{name}_bias"]


def mingru(cell, p, steps):
    h = np.zeros(cell.units)
    for step in steps:
        z = sigmoid(layer(p, "gate", step.dense))
        h = (1 - z) * h + z * np.tanh(layer(p, "candidate", step.dense))
        yield h


def lru(cell, p, steps):
    log_eigenvalues = -np.exp(p["log_rate"]) + 1j * p["angle"]
    gain = np.sqrt(1 - np.abs(np.exp(log_eigenvalues)) ** 2)
    h, s = np.zeros(cell.units, complex), np.zeros((cell.sparse_units, len(steps[0].sparse)))
    weight, bias, rate = (p[f"sparse_{x}"].reshape(s.shape) for x in ("weight", "bias", "rate"))
    for step in steps:
        x = np.r_[
            step.dense, step.coefficients.ravel(), step.sparse * step.present, np.log1p(step.delta)
        ]
        z = np.r_[x, 0.3 * np.maximum(layer(p, "embedding", x), 0)]
        drive = z @ (p["input_kernel"][0] + 1j * p["input_kernel"][1])
        h = np.exp(log_eigenvalues * step.delta[0]) * h + gain * drive
        for i in np.flatnonzero(step.present):
            news = np.tanh(weight[:, i] * step.sparse[i] + bias[:, i])
            s[:, i] += sigmoid(rate[:, i]) * (news - s[:, i])
        read = (h @ (p["output_kernel"][0] - 1j * p["output_kernel"][1])).real
        linear, rectified = np.split(read + layer(p, "skip", np.r_[s.ravel(), x]), 2)
        yield np.r_[linear, 0.3 * np.maximum(rectified, 0)]
