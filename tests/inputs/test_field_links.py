"""The duty cycle, background and phase noise, against the plain parameters that they come to."""

import itertools

import numpy as np
import pytest
from matplotlib import pyplot

import pmqkd_jax as pm

FIELD = dict(
    distance_km=300, clock_hz=1e9, duration_s=2000, duty_cycle="40%", dark_count="10Hz", gate_ns=0.5,
    background_hz=30, phase_noise_rad=0.25,
)  # fmt: skip
PLAIN = dict(distance_km=300, rounds=8e11, dark_count=2e-8, misalignment=(1 - 0.94 * np.exp(-(0.25**2) / 2)) / 2)
SETTINGS = dict(mu=0.08, nu=0.03, p_signal=0.8, p_weak=0.15, groups=3)


def test_a_field_link_is_its_plain_link_and_its_result_can_be_read_again(tmp_path):
    field, plain = pm.optimize(**FIELD), pm.optimize(**PLAIN).key_rate.item()
    found = [field[name].item() for name in ("key_rate", "bits_per_second", "key_bits", "dark_count", "misalignment")]
    np.testing.assert_allclose(found, [plain, plain * 4e8, plain * 8e11, 5e-9, 0.03], rtol=1e-9, atol=0)
    pm.save(field, tmp_path / "field.csv")
    np.testing.assert_allclose(pm.evaluate(points=tmp_path / "field.csv").key_bits, field.key_bits, rtol=1e-9, atol=0)


@pytest.mark.parametrize(("name", "value"), [("duty_cycle", 0.4), ("background_hz", 30), ("phase_noise_rad", 0.25)])
def test_each_can_be_sought_for_a_rate_per_second(name, value):
    target = f"{pm.optimize(**FIELD).bits_per_second.item()!r}bit/s"
    assert pm.solve(name, **FIELD | {name: None}, target=target)[name].item() == pytest.approx(value, rel=1e-6, abs=0)


@pytest.mark.slow
def test_the_sensitivities_are_those_of_differences():
    link = FIELD | {"duty_cycle": 0.4, "dark_count": 5e-9}
    found = pm.optimize(**link, sensitivity=True)
    for name in ("duty_cycle", "background_hz", "phase_noise_rad", "dark_count", "gate_ns"):
        rates = pm.optimize(**link | {name: link[name] * np.exp([-1e-3, 1e-3])}).key_rate.values
        assert found[f"sensitivity_{name}"].item() == pytest.approx(np.diff(np.log(rates))[0] / 2e-3, rel=1e-3, abs=0)


def test_a_run_on_a_field_link_has_the_counts_of_its_plain_link_and_fewer_bits_a_second():
    field, plain = (pm.simulate(**link, **SETTINGS, seed=1) for link in (FIELD, PLAIN))
    assert field.equals(plain)
    found = pm.analyze(field, **field.attrs["analyze"])
    assert found.bits_per_second == pytest.approx(found.key_bits / 2000, rel=1e-12, abs=0)
    timing = {name: FIELD[name] for name in ("clock_hz", "duration_s", "duty_cycle")}
    assert pm.analyze(field, mu=0.08, nu=0.03, **timing).rounds == 8e11


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"background_hz": 10}, "background_hz = 10 needs clock_hz or gate_ns"),
        ({"background_hz": 6e8, "clock_hz": 1e9}, "probability of 0.6 in a round"),
        ({"duty_cycle": 0}, r"\(0, 1\]"),
        ({"duty_cycle": 0.5, "clock_hz": 1e9, "duration_s": 10, "rounds": 1e10}, "means rounds = 5"),
    ],
)
def test_an_incomplete_or_impossible_field_link_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pm.optimize(distance_km=100, **arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"duty_cycle": 0.5}, "duty_cycle is not used without clock_hz"),
        ({"protocol": "bb84", "phase_noise_rad": 0.1}, "phase_noise_rad does not apply to bb84"),
        ({"protocol": "pm,bb84", "phase_noise_rad": 0.1}, "bb84 does not model phase_noise_rad"),
    ],
)
def test_one_that_plays_no_part_brings_a_warning(arguments, message):
    with pytest.warns(pm.ModelWarning, match=message):
        pm.optimize(distance_km=10, **arguments)


def test_a_users_protocol_keeps_its_own_meaning_of_the_new_names():
    names = ("duty_cycle", "background_hz", "phase_noise_rad", "assurance", "weight", "objective", "shared")

    def rate(link, settings):
        return link.eta * settings.mu * sum(link[name] for name in names), link.dark_count + 1 / link.rounds

    older = pm.Protocol(
        "older", rate, parameters=[pm.Parameter(x, 1.0) for x in names], settings=[pm.Setting("mu", high=1)]
    )
    link = {"distance_km": 0, "mu": 0.5, "clock_hz": 1e9, **dict.fromkeys(names[:5], 2.0)}
    alone = pm.evaluate(protocol=older, duration_s=1, **link)
    np.testing.assert_allclose([alone.key_bits, alone.bits_per_second], (0.1 * 12 - 1.1e-8) * 1e9, rtol=1e-12, atol=0)
    with pytest.warns(pm.ModelWarning, match="bb84 does not model"):
        both = pm.evaluate(protocol=[older, "bb84"], **link)
    assert both.key_rate[1] == pm.evaluate(protocol="bb84", distance_km=0, mu=0.5).key_rate


# Towards dawn the noise rises, so that rows of equal loss are not equally good. The first is without any.
DAWN = {
    "time_s": np.arange(0, 80, 10.0),
    "loss_db": np.array([36, 33, 31, 30, 30, 31, 33, 36.0]),
    "background_hz": np.array([0, 20, 40, 100, 300, 900, 1500, 2500.0]),
}
BB84 = {"protocol": "efficient_bb84", "clock_hz": 1e9, "detector_efficiency": 0.5}


@pytest.mark.slow
def test_the_rows_of_a_noisy_pass_are_the_best_of_all_sets_of_rows():
    found = pm.optimize(profile=DAWN, dark_count_hz=5, **BB84)
    names = ("mu", "nu", "p_signal", "p_weak", "p_vacuum", "p_basis")
    settings = {name: found[name].item() for name in names}
    link = pm.pure.Link.symmetric(
        5 * DAWN["loss_db"], detector_efficiency=0.5, dark_count=1e-9 * (DAWN["background_hz"] + 5)
    )
    counts = pm.pure.expected_counts(link, settings, protocol="efficient_bb84")
    sets = np.array(list(itertools.product([0, 1], repeat=8)))[1:]
    summed = {name: 1e10 * sets @ np.asarray(values) for name, values in counts.items()}
    bits = pm.pure.key_from_counts(summed, settings, rounds=1e10 * sets.sum(axis=1), protocol="efficient_bb84")
    assert found.key_bits.item() == pytest.approx(float(bits.max()), rel=1e-8, abs=0)
    is_kept = (DAWN["background_hz"] + 5) * 10 ** (DAWN["loss_db"] / 10) <= found.noise_limit_hz.item() * (1 + 1e-9)
    assert found.noise_exponent == 1 and is_kept.tolist() == sets[bits.argmax()].tolist() and not is_kept.all()

    dots = next(line for line in pm.plot(found).lines if line.get_marker() == ".")
    assert np.isfinite(dots.get_ydata()).tolist() == is_kept.tolist()
    pyplot.close("all")
    # A limit on the loss keeps all rows up to it, wherever they come in the order.
    assert pm.evaluate(profile=DAWN, dark_count_hz=5, loss_limit_db=31, **BB84, **settings).kept_s == 40
    steady = {"time_s": [0, 5], "loss_db": [30, 30], "Dark counts (Hz)": [40, 40]}
    as_pass = pm.evaluate(profile=steady, **BB84, **settings).key_bits.item()
    as_link = pm.evaluate(loss_db=30, duration_s=10, dark_count_hz=40, **BB84, **settings).key_bits.item()
    assert as_pass == pytest.approx(as_link, rel=1e-9, abs=0) and as_pass > 0


@pytest.mark.parametrize(
    ("columns", "arguments", "message"),
    [
        ({}, {"background_hz": 5}, "background_hz cannot be given beside a profile that has a column"),
        ({"dark_count_hz": np.ones(8)}, {"dark_count": 1e-8}, "dark_count cannot be given beside"),
        ({"dark_count": np.full(8, 1e-8)}, {}, "takes dark counts as a rate"),
        ({"background_hz": np.full(8, 1e9)}, {}, "probability of 1 in a round"),
        ({"background_hz": np.full(8, -1.0)}, {}, "row 1.*background_hz = -1"),
    ],
)
def test_noise_that_is_given_twice_or_cannot_be_is_refused(columns, arguments, message):
    with pytest.raises(ValueError, match=message):
        pm.optimize(profile=DAWN | columns, **BB84, **arguments)
