"""The solver must match the equations written out literally, with dense matrices and no shared code."""

import numpy as np
import pytest

from rdsbr import Grid, Model, simulate

SIZE, DT, STEPS = 3, 0.02, 12
RATES = np.array([0.8, 0.5, 1.5, 0.1, 0.7])
TAKEN = np.array([[1, 1], [0, 1], [0, 0], [2, 1], [2, 0]])
MADE = np.array([[0, 0], [0, 2], [2, 0], [3, 0], [1, 0]])
START, HOPS = np.array([[1.0, 2.0], [2.0, 0.5], [3.0, 1.0]]), np.array([1.0, 0.3])


def fluxes(mean, c):
    a, b = mean.T
    terms = [a * b + c[:, 0, 1], b, 1 + 0 * a, a * a * b + 2 * a * c[:, 0, 1] + b * c[:, 0, 0], a * a + c[:, 0, 0]]
    return RATES * np.stack(terms, axis=1)


def dense_sbr(local, memory=True):
    """Return the means, variances and response from time 0. The fluxes' derivatives come from a complex step."""
    change, eye = MADE - TAKEN, np.eye(2)
    g = np.einsum("ri,rj->rij", MADE, MADE) - np.einsum("ri,rj->rij", TAKEN, TAKEN) - change[:, :, None] * eye
    laplacian = np.array([[-1, 1, 0], [1, -2, 1], [0, 1, -1]])
    identity = np.eye(2 * SIZE).reshape(SIZE, 2, SIZE, 2)
    mean, responses, sources, changes = START.copy(), [identity], [], [[]]
    for step in range(STEPS + 1):
        chi = [np.einsum("xazi,xbzj->xabzij", r, r) for r in responses[1:]]
        c = DT * sum(
            (np.einsum("xabzij,zij->xab", k, s) for k, s in zip(chi, sources, strict=True)), np.zeros((SIZE, 2, 2))
        )
        if step == STEPS:
            return mean, mean + np.einsum("xaa->xa", c), responses[0]
        if local:
            chi = [np.einsum("xabzij,wz->wabzij", k, np.eye(SIZE)) for k in chi]
        for start, response in enumerate(responses):
            dc = np.zeros((SIZE, 2, 2, SIZE, 2))
            for k, dg in zip(chi[start:], changes[start], strict=True):
                dc += memory * DT * np.einsum("xabzij,zijyk->xabyk", k, dg)
            df = np.zeros((SIZE, len(RATES), SIZE, 2))
            for y, j in np.ndindex(SIZE, 2):
                df[..., y, j] = fluxes(mean + 1e-30j * response[..., y, j], c + 1e-30j * dc[..., y, j]).imag / 1e-30
            changes[start].append(np.einsum("rij,zryk->zijyk", g, df))
            rhs = np.einsum("xw,a,wayk->xayk", laplacian, HOPS, response) + np.einsum("ra,xryk->xayk", change, df)
            responses[start] = response + DT * rhs
        flux = fluxes(mean, c)
        sources.append(np.einsum("rij,zr->zij", g, flux))
        mean = mean + DT * (laplacian @ mean * HOPS + flux @ change)
        responses.append(identity)
        changes.append([])
    raise AssertionError


@pytest.mark.parametrize(("method", "self_energy"), [("sbr-m", "full"), ("sbr-m", "local"), ("pair", "local")])
def test_euler_scheme_is_the_equations(method, self_energy):
    species = {name: {"initial": START[:, a], "diffusion": HOPS[a]} for a, name in enumerate("AB")}
    equations = ["A + B -> 0", "B -> 2 B", "0 -> 2 A", "2 A + B -> 3 A", "2 A -> A"]
    model = Model(species, [f"{text} @ {rate}" for text, rate in zip(equations, RATES, strict=True)], grid=Grid([SIZE]))
    options = {"scheme": "euler", "dt": DT, "t_end": DT * STEPS, "samples": 2, "radius": SIZE, "response_from": 0}
    result = simulate(model, method=method, self_energy=self_energy, **options).isel(time=-1)
    mean, variance, response = dense_sbr(self_energy == "local", memory=method == "sbr-m")
    np.testing.assert_allclose(result.mean_count.T, mean, rtol=1e-11)
    np.testing.assert_allclose(result.variance.T, variance, rtol=1e-11)
    np.testing.assert_allclose(result.response.data.todense()[:, :, 0].transpose(1, 0, 3, 2), response, atol=1e-11)
