"""A driver who states a need bids at least what the same car would have bid in silence."""

import random

import pytest

from bitcharge.common.wire.signal import Signal
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.bidding.charge import Source
from bitcharge.ev_client.bidding.preferences import GOALS
from bitcharge.ev_client.bidding.valuation import RatesKw
from tests.ev_client.driver.phones import Phone, in_hours, print_signs
from tests.ev_client.wallbox.virtual import EPOCH_S, VirtualSite, kw
from tests.settings import changed, preferences_with
from tests.support import free_port, wait_for

CARS = 400
ROUNDING = 1e-9
PRICES = [10 ** (tenths / 10) for tenths in range(-30, 70, 2)]
FLATS = {"default_energy_kwh": 15, "default_stay_h": 11}
UNSPOKEN = {
    "default need": {},
    "log": {"utility": "log"},
    "sigmoid": {"utility": "sigmoid", "psi": 2.0},
    "step": {"utility": "step", "psi": 3.0, "weight": 4.0},
    "exact need": {"energy_kwh": 12.0, "depart_s": 4 * 3600.0},
}
"""What an `ev-client`'s flags can make a car bid by before its driver speaks."""


def spread(draw, low, high):
    """As likely in each power of ten as in the next."""
    return low * (high / low) ** draw.random()


def silent_car(draw, goal):
    max_rate_kw = draw.choice([3.68, 6.656, 11.04, 22.08])
    return preferences_with(
        goal=goal,
        max_rate_kw=max_rate_kw,
        min_rate_kw=max_rate_kw * draw.choice([0, 6 / 32, 6 / 16, 1]),
        first_kwh=draw.choice([0, 5, 5, spread(draw, 0.1, 30)]),
        default_energy_kwh=draw.choice([0, 10, spread(draw, 0.1, 100)]),
        default_stay_h=draw.choice([0, 6, spread(draw, 0.1, 48)]),
        seed=draw.randrange(1000),
    ).with_default_need()


def prices_that_matter(bidder):
    """A grid, and both sides of each price at which this car's request begins to change."""
    low, high = PRICES[0], PRICES[-1] * 1e12
    for _ in range(60):
        middle = (low * high) ** 0.5
        if bidder.request_kw(Signal(middle, False, 0, gate=middle)):
            low = middle
        else:
            high = middle
    return [*PRICES, low * (1 - ROUNDING)]


def signals(price):
    yield Signal(price, False, 0, gate=price)
    yield Signal(price, False, 0, gate=0.0)
    yield Signal(price, False, 0, gate=price, softness=0.05, gate_softness=0.05)


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("source", [Source.STATED, Source.EXACT])
def test_no_need_asks_for_less_than_silence_under_any_signal(goal, source):
    draw = random.Random(f"{goal} {source}")
    for _ in range(CARS):
        car = silent_car(draw, goal)
        clock_s = 3600 * draw.choice([0, draw.uniform(0, 4), spread(draw, 0.01, 72)])
        unspoken = car.new_charge(0)._replace(
            delivered_kwh=draw.choice([0, spread(draw, 0.1, 60)]),
            on=draw.random() < 0.5,
            stops=draw.randrange(6),
        )
        spoken = unspoken._replace(
            source=source,
            energy_kwh=spread(draw, 0.001, 200),
            depart_s=3600 * spread(draw, 0.001, 200),
        )
        usable_kw = draw.choice([None, draw.uniform(1, 22)])
        silent = Bidder(car, clock_s, unspoken)
        speaker = Bidder(car, clock_s, spoken)
        if speaker.finished:
            continue
        for bidder in (silent, speaker):
            bidder.observe(clock_s, float(unspoken.on), 0.0, usable_kw)
        for price in prices_that_matter(silent):
            for signal in signals(price):
                least_kw = silent.request_kw(signal) - ROUNDING
                assert speaker.request_kw(signal) >= least_kw, (car, spoken, clock_s, signal)


@pytest.mark.parametrize("flags", UNSPOKEN)
@pytest.mark.parametrize("goal", GOALS)
def test_a_need_stated_in_mid_charge_asks_for_no_less_for_the_rest_of_the_stay(goal, flags):
    draw = random.Random(f"{goal} {flags}")
    for _ in range(10):
        car = changed(silent_car(draw, goal), min_rate_kw=1.38, source=None, **UNSPOKEN[flags])
        car = car.with_default_need()
        silent = Bidder(car, 0)
        speaker = Bidder(car, 0)
        for step in range(24):
            clock_s = 1800 * step
            if step % 8 == 1:
                speaker.state_need(spread(draw, 0.01, 100), clock_s + spread(draw, 60, 1e5))
            if step == 20:
                # A restart keeps only the charge.
                silent = Bidder(car, clock_s, silent.charge)
                speaker = Bidder(car, clock_s, speaker.charge)
            for bidder in (silent, speaker):
                if step == 4:
                    bidder.rerate(RatesKw(1.38, 3.68), RatesKw(1.38, 3.68))
                if step == 6:
                    bidder.recount(1.0)
                bidder.observe(clock_s, 1.38, 1.38, None)
            for price in PRICES:
                signal = Signal(price, False, step, gate=price)
                assert speaker.request_kw(signal) >= silent.request_kw(signal) - ROUNDING


@pytest.mark.parametrize("flags", ["default need", "log", "exact need"])
def test_a_car_that_shares_gets_no_less_when_its_driver_speaks(flags):
    site = VirtualSite(kw(20))
    wishes = {"utility": None, **FLATS, **UNSPOKEN[flags]}
    if flags == "exact need":
        wishes["depart_s"] += EPOCH_S
    first = site.bay(wishes=wishes).plug_in()
    second = site.bay(wishes=wishes).plug_in()
    site.run(60)
    before_amps = first.amps
    assert before_amps > 0 < second.amps

    first.ev.demand.state_need(80, EPOCH_S + site.now_s + 3600 * 48)
    site.run(60)
    assert first.amps >= before_amps
    assert first.stops == 0


@pytest.mark.parametrize(("energy_kwh", "hours"), [(20, 10), (80, 48), (0.01, 0.001)])
def test_a_charging_car_keeps_its_place_when_its_driver_speaks(energy_kwh, hours):
    site = VirtualSite(kw(10))
    silent = {"utility": None, **FLATS}
    first = site.bay(wishes=silent).plug_in()
    site.until(lambda: first.amps > 0, 60)
    second = site.bay(wishes=silent).plug_in()
    site.run(60)
    assert first.ev.demand.charge.source == second.ev.demand.charge.source == Source.DEFAULT

    first.ev.demand.state_need(energy_kwh, EPOCH_S + site.now_s + 3600 * hours)
    site.run(660, step_s=2)
    assert first.ev.demand.charge.source == Source.STATED
    assert first.amps > 0
    assert first.stops == 0
    assert second.starts == 0


def test_a_real_car_keeps_its_place_when_its_driver_uses_the_page(site, save):
    wiring = "circuits.main.amps = 10\n[bays]\n"
    for bay in "AB":
        wiring += f'{bay} = {{ circuit = "main", wiring = "L1 L2 L3", box = "{bay}" }}\n'
    path = save(wiring, "site.toml")
    port = free_port()
    flags = ("--site", path, "--state", site.folder / "state", "--driver-port", port + 1)
    flags += ("--ocpp-port", port, "--follow", 1, "--default-energy", 15, "--default-stay", 11)
    site.station("--site", path)
    ev = site.ev(*flags)
    links = dict(zip("AB", print_signs(site.folder / "signs.html", *flags), strict=True))
    wait_for(lambda: "looking for" in ev.log, "the ev-client", 60)
    cars = ("--site", path, "--json", "--car-phases", 3, "--car-delay", 0)
    boxes = site.start("wallbox-simulator", f"ws://127.0.0.1:{port}", *cars)

    def charging():
        latest_kw = {line["bay"]: line["kw"] for line in boxes.lines}
        return [bay for bay, power_kw in latest_kw.items() if power_kw]

    def both_are_plugged_in():
        return all(Phone().get(link).status == 200 for link in links.values())

    wait_for(both_are_plugged_in, "both cars", 60)
    [bay] = wait_for(charging, "a car to charge", 60)
    seen = len(boxes.lines)
    phone = Phone()
    before_kwh = phone.put(links[bay], 20, in_hours(10)).json["delivered_kwh"]

    def has_charged_on():
        return phone.get(links[bay]).json["delivered_kwh"] >= before_kwh + 0.01

    # That takes 5 s, and a car that is outbid is stopped within one.
    wait_for(has_charged_on, "more energy", 60)
    assert charging() == [bay]
    assert all(line["kw"] for line in boxes.lines[seen:] if line["bay"] == bay)
