import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stdm import IcosahedralLayer, InputError, Model, Priors, ZonalLayer, wendland
from stdm.models.layers import unit_vectors


@pytest.mark.parametrize(
    ("level", "phi_tolerance", "sar_tolerance"),
    [(1, 1e-12, 1e-12), (2, 1e-12, 1e-12), (3, 0.006, 0.009), (4, 0.014, 0.025)],
)
def test_the_basis_matches_latticekrig(real_data, level, phi_tolerance, sar_tolerance):
    theirs, layer = np.load(real_data / "latticekrig_basis.npz"), IcosahedralLayer(level)
    order = (unit_vectors(*theirs[f"centres_{level}"].T) @ unit_vectors(*layer.centres.T).T).argmax(
        1
    )
    cells = theirs["lon"], theirs["lat"]
    assert (
        abs(layer.basis(*cells, normalise=False)[:, order] - theirs[f"phi_raw_{level}"]).max()
        < 1e-12
    )
    assert abs(layer.basis(*cells)[:, order] - theirs[f"phi_{level}"]).max() < phi_tolerance
    assert (
        abs(layer.sar().toarray()[np.ix_(order, order)] - theirs[f"sar_{level}"]).max()
        < sar_tolerance
    )


@pytest.mark.parametrize(("level", "size"), [(1, 12), (2, 42), (3, 162), (4, 642), (5, 2562)])
def test_twelve_nodes_have_five_neighbours_and_the_rest_six(level, size):
    sar = IcosahedralLayer(level, kappa=0.5).sar()
    assert np.bincount((sar < 0).sum(axis=1), minlength=7).tolist() == [0] * 5 + [12, size - 12]
    assert np.allclose(sar.sum(axis=1), 0.25)


def test_wendland_values():
    assert wendland([0, 0.5, 1, 3]).tolist() == pytest.approx([1, 20.75 / 192, 0, 0])


@given(
    st.floats(-360, 360),
    st.floats(-90, 90),
    st.floats(0.1, 10),
    st.floats(0.61, 4),
    st.sampled_from(
        [(IcosahedralLayer, 1), (IcosahedralLayer, 3), (ZonalLayer, 2), (ZonalLayer, 19)]
    ),
)
def test_the_innovation_variance_is_one_at_any_place(lon, lat, kappa, overlap, kind):
    layer = kind[0](kind[1], kappa, overlap)
    row, sar = layer.basis([lon], [lat])[0], layer.sar().toarray()
    assert row @ np.linalg.solve(sar.T @ sar, row) == pytest.approx(1)
    assert np.allclose(layer.basis([lon + 360], [lat])[0], row, atol=1e-6)


def test_the_spectra_rebuild_the_sar_matrix_of_a_regional_model():
    model = Model([ZonalLayer(), IcosahedralLayer(3)]).reaching([0, 10], [40, 45])
    assert model.size < 60 and model.covers([5, 180], [42, -40]).tolist() == [True, False]
    for number, (values, vectors, root) in enumerate(model.neighbour_spectra()):
        own = model.layer_of == number
        rebuilt = (vectors * (1 + model.layers[number].kappa ** 2 - values)) @ vectors.T
        assert np.allclose(rebuilt * root / root[:, None], model.sar().toarray()[np.ix_(own, own)])


def test_priors_by_field_can_be_cut_down_to_one_field():
    alone = Priors(m0=[1, 2], C0=np.diag(np.arange(1.0, 25))).for_field(1, 2, 12)
    assert alone.m0 == (2,) * 12 and np.diag(alone.C0).tolist() == list(range(13, 25))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Model.paper(level=6), "level must be a whole number from 1 to 5"),
        (lambda: Model.paper(level=2.5), "level"),
        (lambda: Model.paper(kappa=0), "kappa must be a finite number above"),
        (lambda: Model.paper(transition="dense"), "'full', 'diagonal'"),
        (lambda: Model.layered(correlated="false"), "true or false"),
        (lambda: Model([]), "layers must be"),
        (lambda: Model.paper().basis([0], [91]), "latitudes from -90 to 90"),
        (lambda: Model.paper().basis([0, 1], [0]), "one of each"),
        (lambda: Priors(lam=-1), "lam must be a finite number above 0"),
        (lambda: Priors(a_tau=float("nan")), "a_tau"),
        (lambda: Priors(C0=0), "C0 is a variance"),
        (lambda: Priors(m0="zero"), "m0"),
        (lambda: Priors(m0=[1, 2, 3]).initial_mean(2, 12), "one for each of the 2 fields"),
        (
            lambda: Priors(C0=np.ones((12, 12)) - np.eye(12)).initial_root(1, 12),
            "positive definite",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()
